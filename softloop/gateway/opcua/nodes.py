"""A node for every path, made when first asked for, and what each attribute reads as."""

import asyncio
from typing import Any

from asyncua import Server, ua
from asyncua.server.address_space import NodeData
from asyncua.ua import AttributeIds, StatusCodes

from controller.points import Access
from softloop.gateway.bridges import good_sample
from softloop.gateway.hub import Hub
from softloop.gateway.opcua.readings import Reading
from softloop.gateway.opcua.sessions import ServerSession
from softloop.gateway.opcua.standard_nodes import OnDemand
from softloop.gateway.opcua.statuses import at_most
from softloop.gateway.opcua.tree import ROOT, WRITE, Tree, node_id, path_of

LAST_REFUSAL = "system.last_refusal"


class Nodes:
    def __init__(self, server: Server, table: OnDemand, hub: Hub) -> None:
        self.space = server.iserver.aspace
        self.method_access: dict[ua.NodeId, Access] = {}  # of the methods that can be called
        self._hub = hub
        table.makers.append(self._make)  # making them all would take minutes for a thousand loops
        self._tree = Tree({}, self._is_recorded)
        self._made: set[str] = set()

    def synchronise(self) -> None:
        """Make the nodes match the paths. Monitored items hold names, so they follow."""
        old, self._tree = self._tree, Tree(self._hub.points, self._is_recorded)
        _relink(self.space[node_id(ROOT)], self._tree.links_below(ROOT), old)
        for name in list(self._made):
            if name not in self._tree:
                del self.space[node_id(name)]
                self._made.remove(name)
            elif old.outline(name) != self._tree.outline(name):
                node, fresh = self.space[node_id(name)], self._tree.node(name)
                _relink(node, fresh.references, old)
                node.attributes = fresh.attributes

    async def read(self, session: ServerSession, request: ua.ReadParameters) -> ua.ReadResponse:
        """All values are of one scan. The gateway's other work goes on while they are packed."""
        items = at_most(request.NodesToRead)
        for count, item in enumerate(items, 1):
            if not self.path_valued(item):
                self.space.get(item.NodeId)  # making thousands at once would stall the gateway
            if count % 500 == 0:
                await asyncio.sleep(0)
        readings = [self.reading(session, item) for item in items]
        results: list[ua.DataValue] = []
        for start in range(0, len(readings), 1000):
            await asyncio.sleep(0)
            results += (reading.data_value() for reading in readings[start : start + 1000])
        return ua.ReadResponse(Results=results)

    def path_valued(self, item: ua.ReadValueId) -> str | None:
        """The path whose whole value `item` names. That is the same for every session."""
        path = path_of(item.NodeId)
        is_value = item.AttributeId == AttributeIds.Value and not item.IndexRange
        return path if is_value and path in self._hub.points else None

    def reading(self, session: ServerSession, item: ua.ReadValueId) -> Reading:
        return self._whole(session, item.NodeId, item.AttributeId).part(item.IndexRange)

    def value_of(self, path: str) -> Reading:
        point = self._hub.points.get(path)
        if point is None:
            return Reading(code=StatusCodes.BadNodeIdUnknown)
        sample = self._hub.read(path)
        if point.alarm and not good_sample(self._hub, path):
            sample = sample._replace(good=False)
        if sample.good:
            return Reading.of_sample(point, sample)
        return Reading.of_sample(point, sample, self._why_bad(path))

    def _whole(self, session: ServerSession, node: ua.NodeId, attribute: Any) -> Reading:
        name = path_of(node) or ""
        point = self._hub.points.get(name)
        if attribute == AttributeIds.Value and point:
            return self.value_of(name)
        if attribute == AttributeIds.Value and name == LAST_REFUSAL:
            return Reading(session.last_refusal, ua.VariantType.String)
        reading = Reading.of_data_value(self.space.read_attribute_value(node, attribute))
        if reading.value is None:
            return reading
        if attribute == AttributeIds.UserAccessLevel and not (point and session.may(point.access)):
            reading.value &= ~WRITE
        elif attribute == AttributeIds.AccessLevel and not point:
            reading.value &= ~WRITE  # a few standard nodes claim it
        elif attribute in (AttributeIds.Executable, AttributeIds.UserExecutable):
            access = self.method_access.get(node)
            is_anyones = attribute == AttributeIds.Executable
            reading.value = access is not None and (is_anyones or session.may(access))
        return reading

    def _why_bad(self, path: str) -> int:
        hub = self._hub
        if not hub.is_live() or not hub.is_live(hub.source_of(path) or "scan"):
            return StatusCodes.BadNoCommunication
        name = path.removesuffix(".raw")
        if name not in hub.config.inputs:
            return StatusCodes.Bad
        link = f"devices.{hub.config.inputs[name].device}.connected"
        if link in hub.points and not hub.read(link).value:
            return StatusCodes.BadNoCommunication
        return StatusCodes.BadSensorFailure

    def _make(self, node: ua.NodeId) -> NodeData | None:
        name = path_of(node)
        if name is None or name not in self._tree:
            return None
        self._made.add(name)
        return self._tree.node(name)

    def _is_recorded(self, path: str) -> bool:
        return self._hub.config.history.enabled and self._hub.source_of(path) == "scan"


def _relink(node: NodeData, links: list[ua.ReferenceDescription], old: Tree) -> None:
    """Keep the references that did not come from the old tree: the server's own nodes."""
    is_root = node.nodeid == node_id(ROOT)
    node.references = links + [
        link
        for link in node.references
        if (name := path_of(link.NodeId)) not in old and (name or is_root)
    ]
