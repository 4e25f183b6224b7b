"""Connections and logins, with asyncua's open defaults closed."""

import asyncio
import logging
import secrets
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User as LibraryUser
from asyncua.crypto.permission_rules import UserRole
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.user_managers import UserManager

from io_drivers.certificates import fingerprint, read_certificate
from softloop.gateway.access import Logins, TooManyFailures, User

log = logging.getLogger(__name__)

MAX_SESSIONS = 32
MAX_MESSAGE = 1 << 20
_MOST_UNSENT = 16 << 20

_connection: ContextVar["_Connection"] = ContextVar("connection")


@dataclass
class SessionUser(LibraryUser):
    user: User | None = None


def current_user() -> User | None:
    """Who sent the request that is being served. None for the server's own calls."""
    connection = _connection.get(None)
    return connection.user if connection else None


class Doorkeeper(UserManager):
    """Nobody becomes asyncua's Admin, whatever their name."""

    def __init__(self, logins: Logins, needs_login: bool, trusted: Path) -> None:
        self._logins, self._needs_login, self._trusted = logins, needs_login, trusted

    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> LibraryUser | None:
        address = _connection.get().peer_name[0]
        # asyncua lets a client open a plain channel even when no plain endpoint is offered.
        if self._needs_login and not (username and certificate and self._trusts(certificate)):
            return None
        user: User | None = User.anonymous(f"OPC UA {address}")
        if username:
            try:
                user = self._logins.log_in(username, password or "", "OPC UA", address)
            except TooManyFailures:
                return None
        return SessionUser(UserRole.User, username, user) if user else None

    def _trusts(self, certificate: bytes) -> bool:
        """Any client certificate serves, until the folder of trusted ones exists."""
        if not self._trusted.is_dir():
            return True
        for path in self._trusted.iterdir():
            try:
                if read_certificate(path) == certificate:
                    return True
            except (OSError, ValueError):
                log.warning("%s is not a certificate", path)
        log.warning("refused the untrusted client certificate %s", fingerprint(certificate))
        return False


class _Connection(OPCUAProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.WriteTransport)
        transport.set_write_buffer_limits(_MOST_UNSENT)
        _connection.set(self)  # the task that serves this connection copies the context
        super().connection_made(transport)

    @property
    def user(self) -> User | None:
        session = self.processor.session if self.processor else None
        return session.user.user if session and isinstance(session.user, SessionUser) else None

    def data_received(self, data: bytes) -> None:
        if (user := self.user) and user.role_now() is None:
            self._drop()
            return
        super().data_received(data)
        # asyncua checks a message's size only once it has all arrived.
        if len(self._buffer) > MAX_MESSAGE:
            self._drop()

    def pause_writing(self) -> None:
        self._drop()  # the client does not read its answers

    def _drop(self) -> None:
        if self.transport is not None:
            self.transport.abort()


class _Listener(BinaryServer):
    def _make_protocol(self) -> OPCUAProtocol:
        return _Connection(
            self.iserver, self._policies, self.clients, self.closing_tasks, self.limits
        )


class _Sessions(InternalServer):
    def register_external_session(self, session: InternalSession) -> None:
        # asyncua counts its tokens up, and hands a live session to any channel that names one.
        token = ua.ByteString(secrets.token_bytes(32))
        session.auth_token = ua.NodeId(token, ua.Int16(0), ua.NodeIdType.ByteString)
        waiting = [s for s in self._external_sessions.values() if not s.is_activated()]
        for stale in waiting[: -2 * MAX_SESSIONS]:
            self.unregister_external_session(stale)
        super().register_external_session(session)


class GuardedServer(Server):
    def __init__(self, doorkeeper: Doorkeeper) -> None:
        super().__init__(_Sessions(doorkeeper))
        self.allow_remote_admin(False)
        InternalSession.max_connections = MAX_SESSIONS
        self.iserver.max_connections = 2 * MAX_SESSIONS
        self.iserver.max_pending_activation_seconds = 10.0
        self.iserver.max_pending_messages_per_connection = 200
        self.iserver.max_session_timeout_ms = 120_000
        self.iserver.max_subscriptions = 8 * MAX_SESSIONS
        self.iserver.max_unacked_messages_per_subscription = 100
        self.iserver.max_monitored_item_queue_size = 1000
        self.limits.max_message_size = 16 * MAX_MESSAGE  # asyncua applies it to answers too
        self.limits.max_chunk_count = 256

    async def listen(self, host: str, port: int) -> None:
        await self._setup_server_nodes()
        await self.iserver.start()
        self.bserver = _Listener(self.iserver, host, port, self.limits)
        self.bserver.set_policies(self._policies)
        await self.bserver.start()
