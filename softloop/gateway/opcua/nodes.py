"""A node for every path. It is made when first asked for, and pushed only where subscribed."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua
from asyncua.server.address_space import NodeData

from controller.points import Point, Value
from softloop.gateway.hub import Hub, Sample
from softloop.gateway.opcua.tree import ROOT, TYPES, Tree, node_id, path_of

_GOOD, _BAD = ua.StatusCode(), ua.StatusCode(ua.UInt32(ua.StatusCodes.Bad))
_NOT_CONNECTED = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadNoCommunication))
_PUSH_EVERY = 0.02
_IDLE_LOOK_EVERY = 0.2


def data_value(point: Point, sample: Sample, bad: ua.StatusCode = _BAD) -> ua.DataValue:
    """A bad value is null, as the standard asks, so that no client can mistake it."""
    stamp: Any = datetime.fromtimestamp(sample.time, UTC)
    variant = ua.Variant(sample.value, TYPES[point.kind]) if sample.good else ua.Variant()
    return ua.DataValue(variant, _GOOD if sample.good else bad, stamp, stamp)


class _OnDemand(dict[ua.NodeId, NodeData]):
    """asyncua's table of nodes. Making them all would take minutes for a thousand loops."""

    make: Callable[[ua.NodeId], NodeData | None]

    def get(self, node: ua.NodeId, default: Any = None) -> Any:
        found = super().get(node)
        if found is None and (found := self.make(node)) is not None:
            self[node] = found
        return found or default

    def __contains__(self, node: Any) -> bool:
        return self.get(node) is not None

    def __missing__(self, node: ua.NodeId) -> Any:
        if node not in self:
            raise KeyError(node)
        return self[node]


class Nodes:
    def __init__(self, server: Server, hub: Hub) -> None:
        self._hub = hub
        self._space = server.iserver.aspace
        self._space._nodes = table = _OnDemand(self._space._nodes)
        table.make = self._make
        self._tree = Tree({}, self._is_recorded)
        self._made: set[str] = set()
        self._pushed: dict[str, tuple[Value | None, bool]] = {}

    async def synchronise(self) -> None:
        """Make the nodes match the paths. Those that stay keep their subscriptions."""
        old, new = self._tree, Tree(self._hub.points, self._is_recorded)
        self._tree = new
        _relink(self._space[node_id(ROOT)], new.links_below(ROOT), old)
        for name in list(self._made):
            if name not in new:
                await self._delete(name)
            elif old.outline(name) != new.outline(name):
                node, fresh = self._space[node_id(name)], new.node(name)
                if node.attributes.keys() != fresh.attributes.keys():  # a folder became a value
                    await self._delete(name)
                    continue
                _relink(node, fresh.references, old)
                for key, attribute in node.attributes.items():
                    attribute.value = fresh.attributes[key].value

    async def push_for_ever(self) -> None:
        while True:
            watched = {
                path
                for node, attribute in self._space._handle_to_attribute_map.values()
                if attribute == ua.AttributeIds.Value
                and (path := path_of(node)) in self._hub.points
            }
            pushed = {}
            for path in filter(None, watched):
                if path in self._hub.points:
                    value, good, _ = self._hub.read(path)
                    pushed[path] = state = (value if good else None, good)
                    if state != self._pushed.get(path):
                        await self._notify(path)
            self._pushed = pushed
            pause = _PUSH_EVERY * (1 + len(watched) / 200)
            await asyncio.sleep(pause if watched else _IDLE_LOOK_EVERY)

    def _make(self, node: ua.NodeId) -> NodeData | None:
        name = path_of(node)
        if name is None or name not in self._tree:
            return None
        self._made.add(name)
        made = self._tree.node(name)
        if "#" not in name and (value := made.attributes.get(ua.AttributeIds.Value)):
            value.value_callback = self._read
        return made

    async def _delete(self, name: str) -> None:
        await self._notify(name)
        node, handles = node_id(name), self._space._handle_to_attribute_map
        for attribute in self._space[node].attributes.values():
            for handle in attribute.datachange_callbacks:
                del handles[handle]
        del self._space[node]
        self._made.remove(name)

    async def _notify(self, name: str) -> None:
        node = self._space.get(node_id(name))
        if node and (attribute := node.attributes.get(ua.AttributeIds.Value)):
            value = self._read(node.nodeid)
            for handle, callback in list(attribute.datachange_callbacks.items()):
                if handle in attribute.datachange_callbacks:
                    await callback(handle, value)

    def _read(self, node: ua.NodeId, _: object = None) -> ua.DataValue:
        path = str(node.Identifier)
        point = self._hub.points.get(path)
        if point is None:
            return ua.DataValue(
                StatusCode=ua.StatusCode(ua.UInt32(ua.StatusCodes.BadNodeIdUnknown))
            )
        return data_value(
            point, self._hub.read(path), _BAD if self._hub.is_live() else _NOT_CONNECTED
        )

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
