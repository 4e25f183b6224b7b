"""Asks a server how its structures are laid out.

asyncua can make classes of them, but keeps those for the life of the process, across a PLC's
change of program, and loses detail such as a time's last digit when it writes one back.
"""

from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from io_drivers.opcua.requests import Requests, attribute_of, content

_DEEPEST = 24  # of members within members, and of subtypes
_LAST_BUILT_IN = 25
_ABSTRACT = {
    ObjectIds.Number: ua.VariantType.Variant,
    ObjectIds.Integer: ua.VariantType.Variant,
    ObjectIds.UInteger: ua.VariantType.Variant,
    ObjectIds.Enumeration: ua.VariantType.Int32,
}


class Member(NamedTuple):
    name: str
    kind: "ua.VariantType | Layout"
    rank: int  # the dimensions of an array; below 1 for a single value
    is_optional: bool


class Layout(NamedTuple):
    encoding: ua.NodeId
    form: ua.StructureType
    members: tuple[Member, ...]


class Layouts:
    """Raises `LookupError` where the server does not say."""

    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._kinds: dict[ua.NodeId, ua.VariantType | Layout] = {}

    async def of_value(self, declared: ua.NodeId, encoding: ua.NodeId) -> Layout:
        """The value may be of a subtype of what its node declares."""
        layout = await self._kind(declared, 0)
        if not isinstance(layout, Layout) or layout.encoding != encoding:
            actual = await self.parent(encoding, ObjectIds.HasEncoding)
            layout = await self._kind(actual or declared, 0)
        if not isinstance(layout, Layout):
            raise LookupError("the server does not describe this structure. Use the member's node")
        return layout._replace(encoding=encoding)

    async def parent(self, node: ua.NodeId, reference: int) -> ua.NodeId | None:
        found = await self._requests.client.get_node(node).get_referenced_nodes(
            reference, ua.BrowseDirection.Inverse
        )
        return (
            ua.NodeId(found[0].nodeid.Identifier, found[0].nodeid.NamespaceIndex) if found else None
        )

    async def _kind(self, data_type: ua.NodeId, depth: int) -> ua.VariantType | Layout:
        number = data_type.Identifier if data_type.NamespaceIndex == 0 else None
        if isinstance(number, int) and (number in _ABSTRACT or 0 < number <= _LAST_BUILT_IN):
            return _ABSTRACT.get(number) or ua.VariantType(number)
        if depth > _DEEPEST:
            raise LookupError(f"the structure is nested more than {_DEEPEST} deep")
        if data_type not in self._kinds:
            self._kinds[data_type] = await self._described(data_type, depth + 1)
        return self._kinds[data_type]

    async def _described(self, data_type: ua.NodeId, depth: int) -> ua.VariantType | Layout:
        wanted = attribute_of(data_type, AttributeIds.DataTypeDefinition)
        (definition,) = map(content, await self._requests.read([wanted]))
        supertype = await self.parent(data_type, ObjectIds.HasSubtype)
        if not supertype:
            raise LookupError(f"the server does not describe the type {data_type.to_string()}")
        inherited = await self._kind(supertype, depth)
        if not isinstance(definition, ua.StructureDefinition):
            return inherited
        own = [await self._member(definition, field, depth) for field in definition.Fields or ()]
        # Servers differ on whether a definition repeats the members of its supertype.
        names = {member.name for member in own}
        earlier = inherited.members if isinstance(inherited, Layout) else ()
        members = *(member for member in earlier if member.name not in names), *own
        return Layout(definition.DefaultEncodingId, definition.StructureType, members)

    async def _member(self, definition: ua.StructureDefinition, field: Any, depth: int) -> Member:
        kind = await self._kind(field.DataType, depth)
        if field.IsOptional and "SubtypedValues" in definition.StructureType.name:
            is_structure = isinstance(kind, Layout) or kind == ua.VariantType.ExtensionObject
            kind = ua.VariantType.ExtensionObject if is_structure else ua.VariantType.Variant
        has_options = definition.StructureType == ua.StructureType.StructureWithOptionalFields
        return Member(field.Name, kind, field.ValueRank, has_options and field.IsOptional)
