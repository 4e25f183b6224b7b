"""Connections: finds each request's session and service, and outlives whatever it holds."""

import asyncio
import contextlib
import inspect
import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import Buffer
from asyncua.server.binary_server_asyncio import OPCUAProtocol
from asyncua.ua import StatusCodes, ua_binary

from softloop.gateway.opcua import adapter
from softloop.gateway.opcua.sessions import (
    MAX_REQUEST,
    MAX_SESSIONS,
    Doorkeeper,
    Request,
    ServerSession,
    SessionServer,
    client_address,
)
from softloop.gateway.opcua.statuses import ServiceError, status

log = logging.getLogger(__name__)

MAX_CHUNK = 1 << 20
_MOST_UNSENT = 16 << 20
_LARGEST_OTHER_REQUEST = 1 << 18  # of those that asyncua serves

# Decoding or encoding a large message can last seconds, which the event loop must not wait for.
_LARGE_REQUEST = 1 << 15
_MAY_ANSWER_AT_LENGTH = ("HistoryRead", "Browse", "BrowseNext")
_coder = ThreadPoolExecutor(1)

Service = Callable[..., Any]
"""Takes the session and the parameters, and returns the response. It may be a coroutine.

Publish also takes the `Request`, to answer it later.
"""


class _Channel(adapter.Processor):
    """asyncua keeps the secure channel, discovery and the opening of sessions."""

    iserver: SessionServer
    services: Mapping[str, Service]
    _long_read: asyncio.Task[None] | None = None

    def answer(self, request: Request, response: Any) -> None:
        self.send(_encoded(request, response), request.sequence.RequestId)

    def refuse(self, request: Request, code: int) -> None:
        fault = ua.ServiceFault()
        fault.ResponseHeader.ServiceResult = status(code)
        self.answer(request, fault)

    def drop_if_unused(self) -> None:
        if not self.iserver.on(self):
            self.abort()

    async def close(self) -> None:
        if self._long_read:
            self._long_read.cancel()
        for session in self.iserver.on(self):
            if not session.is_activated():
                session.end()
            session.move_to(None)

    async def process_request(
        self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any, default: Callable[[], Any]
    ) -> Any:
        await asyncio.sleep(0)  # so that a client with many requests does not hold up the others
        name = ua.ObjectIdNames.get(typeid.Identifier, "").partition("Request_")[0]
        if len(body) > (MAX_REQUEST if name in self.services else _LARGEST_OTHER_REQUEST):
            raise ServiceError(StatusCodes.BadRequestTooLarge)
        if name in ("RegisterServer", "RegisterServer2"):  # asyncua takes these from anyone
            raise ServiceError(StatusCodes.BadServiceUnsupported)
        if name in ("GetEndpoints", "FindServers", "CloseSecureChannel"):
            return await default()
        if name == "CreateSession":
            session = None
        elif (session := self._session_of(requesthdr, name)) and name in self.services:
            self.session = session
            session.touch()
            request = Request(self, requesthdr, seqhdr, time.monotonic())
            if name == "HistoryRead" or (name == "Read" and len(body) > _LARGE_REQUEST):
                await self._serve_aside(name, session, request, body)
            else:
                await self._serve(name, session, request, body)
            return True
        earlier, self.session = self.session, session
        try:
            goes_on = await default()
        except Exception:
            self.session = earlier
            raise
        assert isinstance(self.session, ServerSession)
        self.session.move_to(self)
        return goes_on

    def _session_of(self, header: ua.RequestHeader, service: str) -> ServerSession:
        session = self.iserver.open.get(header.AuthenticationToken)
        if session is None:
            raise ServiceError(StatusCodes.BadSessionIdInvalid)
        if session.channel is not self:
            if service != "ActivateSession" or not session.is_activated():
                raise ServiceError(StatusCodes.BadSessionIdInvalid)
            if session.certificate != self.peer_certificate:
                raise ServiceError(StatusCodes.BadSecurityChecksFailed)
        if service not in ("ActivateSession", "CloseSession"):
            if not session.is_activated():
                raise ServiceError(StatusCodes.BadSessionNotActivated)
            if session.person.role_now() is None:  # removed, or with a new password
                session.end(with_subscriptions=True)
                self.abort()
                raise ServiceError(StatusCodes.BadUserAccessDenied)
        return session

    async def _serve_aside(
        self, name: str, session: ServerSession, request: Request, body: Buffer
    ) -> None:
        """Later requests overtake a long read, or the client would take the server for dead."""

        async def serve() -> None:
            try:
                await self._serve(name, session, request, body)
            except ServiceError as error:
                self.refuse(request, error.code)

        if self._long_read:
            await self._long_read
        self._long_read = asyncio.create_task(serve())

    async def _serve(
        self, name: str, session: ServerSession, request: Request, body: Buffer
    ) -> None:
        is_large, kind = len(body) > _LARGE_REQUEST, getattr(ua, f"{name}Parameters")
        try:
            parameters = await _code(is_large, ua_binary.struct_from_binary, kind, body)
        except Exception:  # asyncua raises whatever its parts do
            raise ServiceError(StatusCodes.BadDecodingError) from None
        if session.channel is not self or not session.is_activated():
            raise ServiceError(StatusCodes.BadSessionIdInvalid)  # it went meanwhile
        try:
            if name == "Publish":
                self.services[name](session, parameters, request)
                return
            response = self.services[name](session, parameters)
            response = await response if inspect.isawaitable(response) else response
            is_large |= name in _MAY_ANSWER_AT_LENGTH
            message = await _code(is_large, _encoded, request, response)
            self.send(message, request.sequence.RequestId)
        except ServiceError:
            raise
        except Exception:
            log.exception("failed at a %s request of %s", name, session.person)
            raise ServiceError(StatusCodes.BadInternalError) from None


def _encoded(request: Request, response: Any) -> bytes:
    response.ResponseHeader.RequestHandle = request.header.RequestHandle
    return ua_binary.struct_to_binary(response)


async def _code(is_large: bool, work: Callable[..., Any], *arguments: Any) -> Any:
    if is_large:
        return await asyncio.get_running_loop().run_in_executor(_coder, work, *arguments)
    return work(*arguments)


class _Connection(OPCUAProtocol):
    iserver: SessionServer

    def __init__(self, services: Mapping[str, Service], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.services = services

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.WriteTransport)
        transport.set_write_buffer_limits(_MOST_UNSENT)
        # The task that serves this connection copies the context.
        client_address.set((transport.get_extra_info("peername") or ("",))[0])
        if len(self.clients) >= self.iserver.max_connections:
            self._drop_oldest_idle()
        super().connection_made(transport)
        if self.processor:
            self.processor = channel = _Channel(self.iserver, transport, self.limits)
            channel.services = self.services
            channel.set_policies(self.policies)  # type: ignore[no-untyped-call]

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        # asyncua checks a message's size only once it has all arrived.
        if adapter.unparsed_size(self) > MAX_CHUNK:
            _drop(self)

    def pause_writing(self) -> None:
        _drop(self)  # the client does not read its answers

    def _drop_oldest_idle(self) -> None:
        """There are fewer sessions than connections, so some have none. The oldest of them goes."""
        used = {id(s.channel) for s in self.iserver.open.values() if s.is_activated()}
        with contextlib.suppress(StopIteration):
            idle = next(client for client in self.clients if id(client.processor) not in used)
            self.clients.remove(idle)
            _drop(idle)


def _drop(connection: OPCUAProtocol) -> None:
    if connection.transport is not None:
        connection.transport.abort()


class GuardedServer(Server):
    iserver: SessionServer

    def __init__(self, doorkeeper: Doorkeeper) -> None:
        super().__init__(SessionServer(doorkeeper))
        self.allow_remote_admin(False)
        self.iserver.max_connections = 2 * MAX_SESSIONS
        self.iserver.max_pending_activation_seconds = 10.0
        self.iserver.max_pending_messages_per_connection = 200
        self.limits.max_message_size = 16 * MAX_CHUNK  # asyncua applies it to answers too
        self.limits.max_chunk_count = 256
        adapter.limit_decoding()

    async def listen(self, host: str, port: int, services: Mapping[str, Service]) -> None:
        """`services` go by their names in Part 4, such as "Read"."""
        await adapter.listen(self, host, port, partial(_Connection, services))
