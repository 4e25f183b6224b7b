"""A node for every path. Values are fetched when read, and pushed only where subscribed."""

import asyncio
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua

from controller.points import Point, Value
from softloop.gateway.hub import Hub, Sample

NAMESPACE = 2

_TYPES = {
    "number": ua.VariantType.Double,
    "integer": ua.VariantType.Int64,
    "bool": ua.VariantType.Boolean,
    "choice": ua.VariantType.String,
}
_GOOD, _BAD = ua.StatusCode(), ua.StatusCode(ua.UInt32(ua.StatusCodes.Bad))
_NOT_CONNECTED = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadNoCommunication))
_PUSH_EVERY = 0.02
_IDLE_LOOK_EVERY = 0.2
_READ, _WRITE, _HISTORY = 1, 2, 4


def node_id(path: str) -> ua.NodeId:
    return ua.NodeId(ua.String(path), ua.Int16(NAMESPACE))


def path_of(node: ua.NodeId) -> str | None:
    is_ours = node.NamespaceIndex == NAMESPACE and isinstance(node.Identifier, str)
    return str(node.Identifier) if is_ours else None


def data_value(point: Point, sample: Sample, bad: ua.StatusCode = _BAD) -> ua.DataValue:
    """A bad value is null, as the standard asks, so that no client can mistake it."""
    stamp: Any = datetime.fromtimestamp(sample.time, UTC)
    variant = ua.Variant(sample.value, _TYPES[point.kind]) if sample.good else ua.Variant()
    return ua.DataValue(variant, _GOOD if sample.good else bad, stamp, stamp)


class Nodes:
    def __init__(self, server: Server, hub: Hub) -> None:
        self._hub = hub
        self._space = server.iserver.aspace
        self._management = server.iserver.node_mgt_service
        self._built: dict[str, Point | None] = {}  # None for a mere folder
        self._pushed: dict[str, tuple[Value | None, bool]] = {}

    async def synchronise(self) -> None:
        """Make the nodes match the paths. Those that stay keep their subscriptions."""
        points = self._hub.points
        wanted: dict[str, Point | None] = {}
        for path in points:
            parts = path.split(".")
            wanted |= {(p := ".".join(parts[:n])): points.get(p) for n in range(1, len(parts) + 1)}
        for path in [path for path in self._built if path not in wanted]:
            await self._notify(path, self._read(node_id(path)))
            self._delete(path)
        for count, (path, point) in enumerate(wanted.items()):
            if path not in self._built:
                self._add(path, point)
            elif point and point != self._built[path] and self._built[path]:
                self._describe(point)
            self._built[path] = point
            if count % 100 == 99:
                await asyncio.sleep(0)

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
                        await self._notify(path, self._read(node_id(path)))
            self._pushed = pushed
            pause = _PUSH_EVERY * (1 + len(watched) / 200)
            await asyncio.sleep(pause if watched else _IDLE_LOOK_EVERY)

    def add_object(self, path: str, parent: ua.NodeId) -> None:
        attributes = ua.ObjectAttributes(DisplayName=ua.LocalizedText(path.rpartition(".")[2]))
        reference = ua.ObjectIds.HasComponent if path_of(parent) else ua.ObjectIds.Organizes
        kind = ua.ObjectIds.BaseObjectType
        self._create(path, parent, reference, ua.NodeClass.Object, kind, attributes)

    async def _notify(self, path: str, value: ua.DataValue) -> None:
        node = self._space.get(node_id(path))
        attribute = node.attributes.get(ua.AttributeIds.Value) if node else None
        for handle, callback in list(attribute.datachange_callbacks.items()) if attribute else ():
            if attribute and handle in attribute.datachange_callbacks:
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

    def _add(self, path: str, point: Point | None) -> None:
        above = path.rpartition(".")[0]
        parent = node_id(above) if above else ua.NodeId(ua.Int32(ua.ObjectIds.ObjectsFolder))
        if point is None:
            self.add_object(path, parent)
            return
        attributes = ua.VariableAttributes(
            DisplayName=ua.LocalizedText(path.rpartition(".")[2]),
            ValueRank=ua.Int32(ua.ValueRank.Scalar),
            Historizing=self._is_recorded(point),
        )
        reference = ua.ObjectIds.HasComponent if above else ua.ObjectIds.Organizes
        analog = point.range and point.kind == "number"
        kind = ua.ObjectIds.AnalogItemType if analog else ua.ObjectIds.BaseDataVariableType
        self._create(path, parent, reference, ua.NodeClass.Variable, kind, attributes)
        self._space.set_attribute_value_callback(node_id(path), ua.AttributeIds.Value, self._read)
        self._describe(point)

    def _is_recorded(self, point: Point) -> bool:
        return self._hub.config.history.enabled and self._hub.source_of(point.path) == "scan"

    def _describe(self, point: Point) -> None:
        level = _READ | _WRITE * (point.access != "read") | _HISTORY * self._is_recorded(point)
        for attribute, variant in {
            ua.AttributeIds.Description: ua.Variant(ua.LocalizedText(point.description)),
            ua.AttributeIds.DataType: ua.Variant(ua.NodeId(ua.Int32(_TYPES[point.kind].value))),
            ua.AttributeIds.AccessLevel: ua.Variant(level, ua.VariantType.Byte),
            ua.AttributeIds.UserAccessLevel: ua.Variant(level, ua.VariantType.Byte),
        }.items():
            self._space[node_id(point.path)].attributes[attribute].value = ua.DataValue(variant)
        if point.range:
            self._set_property(point.path, "EURange", ua.Range(*point.range), ua.ObjectIds.Range)
        if point.unit:
            unit = ua.EUInformation(UnitId=ua.Int32(-1), DisplayName=ua.LocalizedText(point.unit))
            self._set_property(point.path, "EngineeringUnits", unit, ua.ObjectIds.EUInformation)

    def _set_property(self, path: str, name: str, value: object, data_type: int) -> None:
        own = f"{path}#{name}"
        if node_id(own) not in self._space:
            attributes = ua.VariableAttributes(
                DisplayName=ua.LocalizedText(name),
                DataType=ua.NodeId(ua.Int32(data_type)),
                ValueRank=ua.Int32(ua.ValueRank.Scalar),
                AccessLevel=ua.Byte(_READ),
                UserAccessLevel=ua.Byte(_READ),
            )
            reference, kind = ua.ObjectIds.HasProperty, ua.ObjectIds.PropertyType
            browse_name = ua.QualifiedName(name, ua.UInt16(0))
            self._create(
                own, node_id(path), reference, ua.NodeClass.Variable, kind, attributes, browse_name
            )
        stored = self._space[node_id(own)].attributes[ua.AttributeIds.Value]
        stored.value = ua.DataValue(ua.Variant(value))

    def _create(
        self,
        path: str,
        parent: ua.NodeId,
        reference: int,
        node_class: ua.NodeClass,
        kind: int,
        attributes: Any,
        browse_name: ua.QualifiedName | None = None,
    ) -> None:
        item = ua.AddNodesItem(
            ParentNodeId=parent,
            ReferenceTypeId=ua.NodeId(ua.Int32(reference)),
            RequestedNewNodeId=node_id(path),
            BrowseName=browse_name
            or ua.QualifiedName(path.rpartition(".")[2], ua.UInt16(NAMESPACE)),
            NodeClass=node_class,
            NodeAttributes=attributes,
            TypeDefinition=ua.NodeId(ua.Int32(kind)),
        )
        self._management.add_nodes([item])[0].StatusCode.check()

    def _delete(self, path: str) -> None:
        """asyncua's own deletion searches every node for references, which takes too long."""
        node = node_id(path)
        for reference in self._space[node].references:
            if not reference.IsForward and (parent := self._space.get(reference.NodeId)):
                parent.references = [kept for kept in parent.references if kept.NodeId != node]
        handles = self._space._handle_to_attribute_map
        for handle in [handle for handle, (watched, _) in handles.items() if watched == node]:
            del handles[handle]
        for own in (path, f"{path}#EURange", f"{path}#EngineeringUnits"):
            if node_id(own) in self._space:
                del self._space[node_id(own)]
        del self._built[path]
