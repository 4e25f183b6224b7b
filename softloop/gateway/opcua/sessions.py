"""Sessions and logins, with asyncua's open defaults closed."""

import asyncio
import logging
import secrets
import sys
import time
from collections import deque
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from asyncua import ua
from asyncua.crypto.permission_rules import User as LibraryUser
from asyncua.crypto.permission_rules import UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession, SessionState
from asyncua.server.user_managers import UserManager
from asyncua.ua import StatusCodes

from controller.points import Access, Refused
from io_drivers.certificates import fingerprint, read_certificate
from softloop.gateway.access import Logins, TooManyFailures, User
from softloop.gateway.opcua.adapter import UnwatchedSession
from softloop.gateway.opcua.statuses import ServiceError
from softloop.runtime.tasks import until_beat

log = logging.getLogger(__name__)

MAX_SESSIONS = 32
MAX_REQUEST = 4 << 20
# After so many seconds, a session must give its place to a client that finds none.
_UNANSWERED_PUBLISH = 5.0
_SILENCE = 30.0
_COMPLAIN_EVERY = 10.0

client_address: ContextVar[str] = ContextVar("client_address")


class Channel(Protocol):
    """The connection that a session is used on."""

    def answer(self, request: "Request", response: Any) -> None: ...

    def refuse(self, request: "Request", code: int) -> None: ...

    def drop_if_unused(self) -> None: ...


class Request(NamedTuple):
    channel: Channel
    header: ua.RequestHeader
    sequence: ua.SequenceHeader
    arrived: float


@dataclass
class SessionUser(LibraryUser):
    user: User | None = None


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
        address = client_address.get()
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


class ServerSession(UnwatchedSession):
    """It outlives its connection, so that a client can come back after a cut."""

    iserver: "SessionServer"

    def __init__(self, sessions: "SessionServer", name: str) -> None:
        self.channel: Channel | None = None
        self.certificate: bytes | None = None
        self.last_refusal = ""  # a status code cannot say why
        self.publish_requests: deque[tuple[Request, list[ua.StatusCode]]] = deque()
        self.published_at: float | None = None  # first, since the client was last heard
        self.unbrowsed: dict[bytes, tuple[list[ua.ReferenceDescription], int]] = {}
        super().__init__(
            sessions, sessions.aspace, sessions.subscription_service, name, external=True
        )

    @property
    def person(self) -> User:
        assert isinstance(self.user, SessionUser)
        assert self.user.user
        return self.user.user

    @property
    def identity(self) -> tuple[str | None, bytes | None] | None:
        """The login and the client's certificate. None if it has proved neither."""
        return (self.user.name, self.certificate) if self.user.name or self.certificate else None

    @property
    def is_abandoned(self) -> bool:
        """A client that lives follows each Publish response with a new request."""
        unanswered = time.monotonic() - self.published_at if self.published_at else 0.0
        return not self.channel or unanswered > _UNANSWERED_PUBLISH or self.silence > _SILENCE

    def may(self, access: Access) -> bool:
        try:
            self.person.check_may(access, "this")
        except Refused:
            return False
        return True

    def touch(self) -> None:
        super().touch()
        self.published_at = None

    def move_to(self, channel: Channel | None) -> None:
        earlier, self.channel = self.channel, channel
        if earlier and earlier is not channel:
            self.publish_requests.clear()
            earlier.drop_if_unused()

    def refuse_publish_requests(self, code: int) -> None:
        while self.publish_requests:
            request, _ = self.publish_requests.popleft()
            request.channel.refuse(request, code)

    async def create_session(
        self, params: ua.CreateSessionParameters, sockname: tuple[str, int] | None = None
    ) -> ua.CreateSessionResult:
        if not params.RequestedSessionTimeout > 0:
            params.RequestedSessionTimeout = ua.Double(0)  # NaN would pass asyncua's limits
        result = await super().create_session(params, sockname)
        result.MaxRequestMessageSize = ua.UInt32(MAX_REQUEST)
        return result

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        is_new = not self.is_activated()
        result = super().activate_session(params, peer_certificate)
        if is_new and not self.iserver.admit(self):
            self.state = SessionState.Created
            raise ServiceError(StatusCodes.BadMaxConnectionsReached)
        self.certificate = peer_certificate or None
        return result

    async def close_session(self, delete_subs: bool = True) -> None:
        self.end(delete_subs)

    def end(self, with_subscriptions: bool = False) -> None:
        self.state = SessionState.Closed
        self.iserver.unregister_external_session(self)
        self.refuse_publish_requests(StatusCodes.BadSessionClosed)
        self.unbrowsed.clear()
        for listener in self.iserver.on_end:
            listener(self, with_subscriptions)


class SessionServer(InternalServer):
    def __init__(self, doorkeeper: Doorkeeper) -> None:
        super().__init__(doorkeeper)
        self.on_end: list[Callable[[ServerSession, bool], None]] = []
        self.open: dict[ua.NodeId, ServerSession] = {}  # by token
        self.max_session_timeout_ms = 120_000
        self._complained_at = -_COMPLAIN_EVERY
        InternalSession.max_connections = sys.maxsize  # `admit` counts them

    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        """`StandardNodes` makes them as they are needed."""

    def create_session(self, name: str, user: Any = None, external: bool = False) -> ServerSession:
        return ServerSession(self, name)

    def register_external_session(self, session: Any) -> None:
        # asyncua counts its tokens up, and a token is all that names a session.
        token = ua.ByteString(secrets.token_bytes(32))
        session.auth_token = ua.NodeId(token, ua.Int16(0), ua.NodeIdType.ByteString)
        waiting = [other for other in self.open.values() if not other.is_activated()]
        for stale in waiting[: -2 * MAX_SESSIONS]:
            stale.end()
        self.open[session.auth_token] = session

    def unregister_external_session(self, session: InternalSession) -> None:
        self.open.pop(session.auth_token, None)

    def on(self, channel: Channel | None) -> list[ServerSession]:
        return [session for session in self.open.values() if session.channel is channel]

    def admit(self, newcomer: ServerSession) -> bool:
        others = [s for s in self.open.values() if s.is_activated() and s is not newcomer]
        if len(others) < MAX_SESSIONS:
            return True
        if abandoned := [session for session in others if session.is_abandoned]:
            gone = max(abandoned, key=lambda session: (not session.channel, session.silence))
            self._give_up(gone, f"to make room for {newcomer.person}")
            return True
        if time.monotonic() - self._complained_at > _COMPLAIN_EVERY:
            self._complained_at = time.monotonic()
            log.warning("refused %s: all %d sessions are in use", newcomer.person, MAX_SESSIONS)
        return False

    async def expire_for_ever(self) -> None:
        while True:
            await asyncio.sleep(until_beat(1))
            for session in list(self.open.values()):
                if session.is_activated() and session.silence > (session.session_timeout or 0):
                    self._give_up(session, "at its timeout")

    def _give_up(self, session: ServerSession, why: str) -> None:
        text = "ended the session of %s, silent for %.0f s, %s"
        log.info(text, session.person, session.silence, why)
        session.end()
        session.move_to(None)
