"""What the node of each path looks like: its attributes, properties and references."""

from collections.abc import Callable, Mapping
from functools import cache

from asyncua import ua
from asyncua.server.address_space import AttributeValue, NodeData

from controller.points import Point

NAMESPACE = 2
ROOT = ""  # the name of the Objects folder

TYPES = {
    "number": ua.VariantType.Double,
    "integer": ua.VariantType.Int64,
    "bool": ua.VariantType.Boolean,
    "choice": ua.VariantType.String,
}
FASTEST_SAMPLING = 20.0  # ms
_READ, WRITE, _HISTORY = 1, 2, 4
_NO_DIMENSIONS = ua.DataValue(ua.Variant([], ua.VariantType.UInt32))
_ANY_LENGTH = ua.DataValue(ua.Variant([0], ua.VariantType.UInt32))

Attributes = dict[ua.AttributeIds, ua.DataValue]


def node_id(name: str) -> ua.NodeId:
    if name == ROOT:
        return standard(ua.ObjectIds.ObjectsFolder)
    return ua.NodeId(ua.String(name), ua.Int16(NAMESPACE))


def path_of(node: ua.NodeId) -> str | None:
    is_ours = node.NamespaceIndex == NAMESPACE and isinstance(node.Identifier, str)
    return str(node.Identifier) if is_ours else None


class Tree:
    """A name is a path, a folder of paths such as "plant", or a property: "level#EURange"."""

    def __init__(self, points: Mapping[str, Point], is_recorded: Callable[[str], bool]) -> None:
        self._points, self._is_recorded = points, is_recorded
        self._below: dict[str, list[str]] = {ROOT: []}
        for path, point in points.items():
            self._enter(path)
            for key, value in (
                ("EURange", point.range),
                ("EngineeringUnits", point.unit),
                ("Selections", point.choices),
            ):
                if value:
                    self._enter(f"{path}#{key}")

    def __contains__(self, name: object) -> bool:
        return name != ROOT and name in self._below

    def outline(self, name: str) -> object:
        """Two trees make the same node of a name if they give it the same outline."""
        below = [(child, self._points.get(child)) for child in self._below[name]]
        return self._points.get(name.partition("#")[0]), below

    def node(self, name: str) -> NodeData:
        """The value of a path is left to the caller."""
        ids, own = ua.AttributeIds, self._link(name, name, True)
        point = self._points.get(name)
        attributes = {
            ids.NodeId: ua.DataValue(ua.Variant(own.NodeId)),
            ids.NodeClass: _constant(own.NodeClass, ua.VariantType.Int32),
            ids.BrowseName: ua.DataValue(ua.Variant(own.BrowseName)),
            ids.DisplayName: ua.DataValue(ua.Variant(own.DisplayName)),
            ids.Description: ua.DataValue(
                ua.Variant(ua.LocalizedText(point.description if point else ""))
            ),
            **dict.fromkeys(
                (ids.WriteMask, ids.UserWriteMask), _constant(0, ua.VariantType.UInt32)
            ),
            **self._own_attributes(name),
        }
        node = NodeData(own.NodeId)
        node.attributes = {key: AttributeValue(value) for key, value in attributes.items()}
        node.references = [
            self._link(name, _above(name), False),
            _type_link(own.TypeDefinition.Identifier, own.NodeClass),
            *self.links_below(name),
        ]
        return node

    def links_below(self, name: str) -> list[ua.ReferenceDescription]:
        return [self._link(child, child, True) for child in self._below[name]]

    def _enter(self, name: str) -> None:
        if name not in self._below:
            self._enter(above := _above(name))
            self._below[above].append(name)
            self._below[name] = []

    def _own_attributes(self, name: str) -> Attributes:
        path, _, key = name.partition("#")
        point = self._points.get(path)
        if point is None:
            return {ua.AttributeIds.EventNotifier: _constant(0, ua.VariantType.Byte)}
        if not key:
            level = _READ | WRITE * (point.access != "read") | _HISTORY * self._is_recorded(path)
            return _variable(TYPES[point.kind].value, level, None)
        if key == "EURange" and point.range:
            return _variable(ua.ObjectIds.Range, _READ, ua.Range(*point.range))
        if key == "Selections":
            return _variable(ua.ObjectIds.String, _READ, list(point.choices))
        unit = ua.EUInformation(UnitId=ua.Int32(-1), DisplayName=ua.LocalizedText(point.unit))
        return _variable(ua.ObjectIds.EUInformation, _READ, unit)

    def _link(self, lower: str, target: str, is_forward: bool) -> ua.ReferenceDescription:
        """The reference between `lower` and the node above it, as it points at `target`."""
        relation = ua.ObjectIds.HasComponent if _above(lower) else ua.ObjectIds.Organizes
        label, namespace = target.rpartition(".")[2], NAMESPACE
        node_class, kind = ua.NodeClass.Variable, ua.ObjectIds.BaseDataVariableType
        if target == ROOT:
            label, namespace = "Objects", 0
            node_class, kind = ua.NodeClass.Object, ua.ObjectIds.FolderType
        elif "#" in target:
            label, namespace, kind = target.partition("#")[2], 0, ua.ObjectIds.PropertyType
        elif (point := self._points.get(target)) is None:
            node_class, kind = ua.NodeClass.Object, ua.ObjectIds.BaseObjectType
        elif point.range and point.kind == "number":
            kind = ua.ObjectIds.AnalogItemType
        return ua.ReferenceDescription(
            standard(ua.ObjectIds.HasProperty if "#" in lower else relation),
            is_forward,
            node_id(target),
            ua.QualifiedName(label, ua.UInt16(namespace)),
            ua.LocalizedText(label),
            node_class,
            standard(kind),
        )


def _above(name: str) -> str:
    return name.rpartition("#" if "#" in name else ".")[0]


def _variable(data_type: int, level: int, value: object) -> Attributes:
    ids, types = ua.AttributeIds, ua.VariantType
    rank = ua.ValueRank.OneDimension if isinstance(value, list) else ua.ValueRank.Scalar
    return {
        ids.Value: ua.DataValue(ua.Variant(value)),
        ids.DataType: _constant(standard(data_type), types.NodeId),
        ids.ValueRank: _constant(rank, types.Int32),
        ids.ArrayDimensions: _NO_DIMENSIONS if rank == ua.ValueRank.Scalar else _ANY_LENGTH,
        ids.AccessLevel: _constant(level, types.Byte),
        ids.UserAccessLevel: _constant(level, types.Byte),
        ids.MinimumSamplingInterval: _constant(FASTEST_SAMPLING, types.Double),
        ids.Historizing: _constant(bool(level & _HISTORY), types.Boolean),
    }


@cache
def _type_link(kind: int, of: ua.NodeClass) -> ua.ReferenceDescription:
    label = ua.ObjectIdNames[kind]
    return ua.ReferenceDescription(
        standard(ua.ObjectIds.HasTypeDefinition),
        True,
        standard(kind),
        ua.QualifiedName(label),
        ua.LocalizedText(label),
        ua.NodeClass.ObjectType if of == ua.NodeClass.Object else ua.NodeClass.VariableType,
    )


@cache
def standard(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


@cache
def _constant(value: object, kind: ua.VariantType) -> ua.DataValue:
    return ua.DataValue(ua.Variant(value, kind))
