"""Every use of asyncua's private parts. A test checks that each name still exists there.

It defines no private name of its own, so that the test can take all of them for asyncua's.
"""

import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.server import address_space
from asyncua.server.address_space import AddressSpace, AttributeValue, NodeData
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.internal_session import InternalSession
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua import ua_binary


class NodeManagement(address_space.NodeManagementService):
    """Most attributes are one of a few flags and small numbers: keep each such value once."""

    def __init__(self, space: AddressSpace) -> None:
        super().__init__(space)
        self.shared: dict[tuple[object, ...], ua.DataValue] = {}

    def use_table(self, table: dict[ua.NodeId, NodeData]) -> None:
        self._aspace._nodes = table

    def unlinked_node(self, item: ua.AddNodesItem) -> NodeData:
        node = NodeData(item.RequestedNewNodeId)
        self._add_node_attributes(node, item, add_timestamps=False)
        return node

    def _add_node_attr(
        self, attributes: Any, nodedata: NodeData, name: str, *rest: Any, **keys: Any
    ) -> None:
        if not attributes.SpecifiedAttributes & ua.NodeAttributesMask[name]:
            return
        value = getattr(attributes, name)
        if name == "Value" or not (value is None or isinstance(value, int | float | ua.NodeId)):
            super()._add_node_attr(attributes, nodedata, name, *rest, **keys)
        elif shared := self.shared.get((name, value, *rest)):
            nodedata.attributes[ua.AttributeIds[name]] = AttributeValue(shared)
        else:
            super()._add_node_attr(attributes, nodedata, name, *rest, **keys)
            if stored := nodedata.attributes[ua.AttributeIds[name]].value:
                self.shared[name, value, *rest] = stored


class Views(address_space.ViewService):
    def __init__(self, space: AddressSpace) -> None:
        super().__init__(space)
        self.subtypes = lru_cache(100)(lambda kind: frozenset(self._get_sub_ref(kind)))
        self.browse_one, self.translate_one = self._browse, self._translate_browsepath_to_nodeid

    def _suitable_reftype(self, ref1: ua.NodeId, ref2: ua.NodeId, subtypes: bool) -> bool:
        return ref1.is_null() or ref1 == ref2 or (subtypes and ref2 in self.subtypes(ref1))

    def _navigate(
        self, start_nodeid: ua.NodeId, elements: list[ua.RelativePathElement]
    ) -> list[ua.NodeId]:
        """Each node once: asyncua's list can multiply at every step."""
        nodes = [start_nodeid]
        for element in elements:
            known = (node for node in nodes if node in self._aspace)
            found = (n for node in known for n in self._find_elements_in_node(element, node))
            nodes = list(dict.fromkeys(found))
        return nodes


class UnwatchedSession(InternalSession):
    @property
    def silence(self) -> float:
        return time.monotonic() - self._last_activity

    def _start_timeout_watchdog(self) -> None:
        """`SessionServer` watches them all."""


class Processor(UaProcessor):
    """Hands each request to `process_request`, with asyncua's own handling of it as `default`."""

    process_request: Callable[..., Any]

    @property
    def peer_certificate(self) -> bytes | None:
        return self._connection.security_policy.peer_certificate or None

    def send(self, message: bytes, request_id: int) -> None:
        if not self._transport.is_closing():
            self._transport.write(
                self._connection.message_to_binary(message, request_id=request_id)
            )

    def abort(self) -> None:
        self._transport.abort()

    async def _process_message(self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
        arguments = typeid, requesthdr, seqhdr, body
        return await self.process_request(*arguments, partial(super()._process_message, *arguments))

    async def _session_watchdog_loop(self) -> None:
        """`SessionServer` watches them all."""


def unparsed_size(connection: OPCUAProtocol) -> int:
    return len(connection._buffer)


async def listen(server: Server, host: str, port: int, kind: Callable[..., OPCUAProtocol]) -> None:
    """As `Server.start`, but with connections of this kind."""

    class Listener(BinaryServer):
        def _make_protocol(self) -> OPCUAProtocol:
            return kind(self.iserver, self._policies, self.clients, self.closing_tasks, self.limits)

    await server._setup_server_nodes()
    await server.iserver.start()
    server.bserver = Listener(server.iserver, host, port, server.limits)
    server.bserver.set_policies(server._policies)
    await server.bserver.start()


class NoArrayOfNulls:
    """Part 6 allows none. Five bytes could announce two billion, and asyncua would make them."""

    @staticmethod
    def unpack_array(_: Buffer, length: int) -> list[None]:
        if length:
            raise ServiceError(ua.StatusCodes.BadDecodingError)
        return []


def limit_decoding() -> None:
    ua_binary.MAX_RESHAPE_ELEMENTS = 16  # no node takes a matrix, and asyncua pads a short one
    ua_binary.Primitives1.Null = NoArrayOfNulls  # type: ignore[attr-defined]
