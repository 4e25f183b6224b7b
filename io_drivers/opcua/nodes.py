"""Finds the number behind an address, and how it must be written."""

import contextlib
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from controller.errors import did_you_mean
from io_drivers.opcua.addresses import NodeAddress, Selector, Step, browse_name, meanings
from io_drivers.opcua.contents import Contents, as_encoded
from io_drivers.opcua.layouts import Layout, Layouts
from io_drivers.opcua.requests import Requests, attribute_of, content
from io_drivers.opcua.values import LIMITS

_TYPES = {ua.NodeId(ua.Int32(kind.value)): kind for kind in LIMITS}
_DEEPEST_SUBTYPE = 10
_NO_SUCH_NODE = ("BadNodeIdUnknown", "BadNodeIdInvalid")


def node_id(address: NodeAddress, index: int) -> ua.NodeId:
    return ua.NodeId(address.identifier, ua.Int16(index))  # type: ignore[arg-type]


class Place(NamedTuple):
    """Where a tag's number is."""

    node: ua.NodeId
    selectors: tuple[Selector, ...] = ()
    layout: Layout | None = None  # of the structures in the node
    kind: ua.VariantType | None = None  # of an output
    range_length: int = 0  # how many of the first selectors the server applies itself

    @property
    def index_range(self) -> str | None:
        return ",".join(map(str, self.selectors[: self.range_length])) or None

    @property
    def within_range(self) -> tuple[Selector, ...]:
        """The selectors for a value that was read with `index_range`."""
        return (0,) * self.range_length + self.selectors[self.range_length :]

    @property
    def is_written_alone(self) -> bool:
        return len(self.selectors) == self.range_length


class _Missing(LookupError):
    """This meaning of an address names nothing, but the next may."""


class Finder:
    """Raises `LookupError` where the server lacks something. Made anew for every search."""

    def __init__(self, requests: Requests) -> None:
        self._requests, self._client = requests, requests.client
        self._layouts = Layouts(requests)
        self._namespaces: list[str] = []
        self._children: dict[ua.NodeId, list[ua.ReferenceDescription]] = {}
        self._attributes: dict[tuple[ua.NodeId, AttributeIds], ua.DataValue] = {}

    async def look_ahead(self, addresses: Iterable[str]) -> None:
        """Ask at once which of these node ids exist, to save a round trip for each."""
        nodes = set()
        for node, _ in itertools.chain.from_iterable(map(meanings, addresses)):
            if isinstance(node, NodeAddress):
                with contextlib.suppress(LookupError):
                    nodes.add((await self._node(node), AttributeIds.DataType))
        values = await self._requests.read([attribute_of(*key) for key in nodes])
        self._attributes |= zip(nodes, values, strict=True)

    async def input(self, text: str) -> Place:
        errors = []
        for address, selectors in meanings(text):
            try:
                node = await self._node(address)
                if isinstance(address, NodeAddress):
                    status = (await self._attribute(node, AttributeIds.DataType)).StatusCode
                    if status is not None and status.name in _NO_SUCH_NODE:
                        raise _Missing(status.name)
                return await self._inside(node, selectors)
            except _Missing as error:
                errors.append(error)
        raise errors[0]

    async def output(self, text: str) -> Place:
        place = await self.input(text)
        if not place.selectors:
            return place._replace(kind=await self._write_type(place.node))
        whole = await self._attribute(place.node, AttributeIds.Value)
        kind = Contents(whole.Value, place.layout).kind(place.selectors)
        indices = itertools.takewhile(lambda selector: isinstance(selector, int), place.selectors)
        ranged = place._replace(kind=kind, range_length=len(list(indices)))
        return ranged if await self._keeps_to_range(ranged) else place

    async def _inside(self, node: ua.NodeId, selectors: tuple[Selector, ...]) -> Place:
        """A member's own node is best, since it can be written alone."""
        if not selectors:
            return Place(node)
        whole = await self._attribute(node, AttributeIds.Value)
        value: Any = content(whole)
        if not isinstance(value, list):
            with contextlib.suppress(_Missing):
                child = await self._child(node, Step(None, browse_name(selectors[0])))
                return await self._inside(child, selectors[1:])
        for selector in selectors:
            if isinstance(value, list) and isinstance(selector, int) and selector < len(value):
                value = value[selector]
        layout = None
        if encoded := as_encoded(value):
            declared: Any = content(await self._attribute(node, AttributeIds.DataType))
            layout = await self._layouts.of_value(declared, encoded.TypeId)
        elif not isinstance(content(whole), list):
            status = whole.StatusCode
            if status is not None and status.is_bad() and status.name != "BadAttributeIdInvalid":
                raise LookupError(status.name)
            raise _Missing(f'the node has no "{browse_name(selectors[0])}" in it')
        try:
            Contents(whole.Value, layout).number(selectors)
        except ValueError as error:
            raise LookupError(str(error)) from None
        return Place(node, selectors, layout)

    async def _keeps_to_range(self, place: Place) -> bool:
        """A server that ignores index ranges would take one element for the whole array."""
        if not place.range_length:
            return True
        (part,) = await self._requests.read(
            [attribute_of(place.node, index_range=place.index_range)]
        )
        value = content(part)
        for _ in range(place.range_length):
            if not (isinstance(value, list) and len(value) == 1):
                return False
            value = value[0]
        return True

    async def _attribute(self, node: ua.NodeId, attribute: AttributeIds) -> ua.DataValue:
        if (node, attribute) not in self._attributes:
            (value,) = await self._requests.read([attribute_of(node, attribute)])
            self._attributes[node, attribute] = value
        return self._attributes[node, attribute]

    async def _node(self, address: NodeAddress | list[Step]) -> ua.NodeId:
        if isinstance(address, NodeAddress):
            return node_id(address, await self._index(address.namespace))
        node: ua.NodeId = self._client.nodes.objects.nodeid
        for step in address:
            node = await self._child(node, step)
        return node

    async def _write_type(self, node: ua.NodeId) -> ua.VariantType:
        declared = await self._attribute(node, AttributeIds.DataType)
        current = await self._attribute(node, AttributeIds.Value)
        if declared.Value is None or declared.Value.Value is None:
            raise LookupError(declared.StatusCode.name if declared.StatusCode else "no such node")
        if current.Value and current.Value.is_array:
            raise LookupError("the node holds an array, not a number. Add an index, such as [0]")
        data_type = declared.Value.Value
        if data_type in _TYPES:
            return _TYPES[data_type]
        if current.Value and current.Value.VariantType in LIMITS:  # a subtype, or an abstract type
            return current.Value.VariantType
        return await self._basic_type(data_type)

    async def _basic_type(self, data_type: ua.NodeId) -> ua.VariantType:
        abstract = {
            ObjectIds.BaseDataType: ua.VariantType.Double,
            ObjectIds.Number: ua.VariantType.Double,
            ObjectIds.Integer: ua.VariantType.Int64,
            ObjectIds.UInteger: ua.VariantType.UInt64,
            ObjectIds.Enumeration: ua.VariantType.Int32,
        }
        known = _TYPES | {ua.NodeId(ua.Int32(number)): kind for number, kind in abstract.items()}
        for _ in range(_DEEPEST_SUBTYPE):
            if data_type in known:
                return known[data_type]
            parent = await self._layouts.parent(data_type, ObjectIds.HasSubtype)
            if parent is None or parent == ua.NodeId(ua.Int32(ObjectIds.BaseDataType)):
                break
            data_type = parent
        raise LookupError("the node's type is not a number")

    async def _index(self, namespace: int | str) -> int:
        if isinstance(namespace, int):
            return namespace
        self._namespaces = self._namespaces or await self._client.get_namespace_array()
        if namespace not in self._namespaces:
            hint = did_you_mean(namespace, self._namespaces)
            raise LookupError(f'the server has no namespace "{namespace}".{hint}')
        return self._namespaces.index(namespace)

    async def _child(self, parent: ua.NodeId, step: Step) -> ua.NodeId:
        if parent not in self._children:
            self._children[parent] = await self._client.get_node(parent).get_children_descriptions()
        children = self._children[parent]
        found = {
            ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
            for child in children
            if step.name == child.BrowseName.Name
            and step.namespace in (None, child.BrowseName.NamespaceIndex)
        }
        if len(found) > 1:
            raise LookupError(f'several nodes are named "{step.name}". Use a node id')
        for match in found:
            return match
        hint = did_you_mean(step.name, (child.BrowseName.to_string() for child in children))
        raise _Missing(f'the path has no "{step.name}".{hint}')
