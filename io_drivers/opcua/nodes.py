"""Finds the node behind an address, and the type in which it must be written."""

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.node import Node
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from controller.errors import did_you_mean
from io_drivers.opcua.addresses import NodeAddress, Step, parse_address
from io_drivers.opcua.values import LIMITS

_TYPES = {ua.NodeId(ua.Int32(kind.value)): kind for kind in LIMITS}
_DEEPEST_SUBTYPE = 10


def node_id(address: NodeAddress, index: int) -> ua.NodeId:
    return ua.NodeId(address.identifier, ua.Int16(index))  # type: ignore[arg-type]


class Finder:
    """Raises `LookupError` where the server lacks something. Made anew for every search."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._namespaces: list[str] = []
        self._children: dict[ua.NodeId, list[ua.ReferenceDescription]] = {}

    async def node(self, text: str) -> Node:
        address = parse_address(text)
        if isinstance(address, NodeAddress):
            return self._client.get_node(node_id(address, await self._index(address.namespace)))
        node: Node = self._client.nodes.objects
        for step in address:
            node = await self._child(node, step)
        return node

    async def write_type(self, node: Node) -> ua.VariantType:
        declared, current = await node.read_attributes([AttributeIds.DataType, AttributeIds.Value])
        if declared.Value is None or declared.Value.Value is None:
            raise LookupError(declared.StatusCode.name if declared.StatusCode else "no such node")
        if current.Value and current.Value.is_array:
            raise LookupError("the node holds an array, not a number")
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
            parents = await self._client.get_node(data_type).get_referenced_nodes(
                ObjectIds.HasSubtype, ua.BrowseDirection.Inverse
            )
            if not parents or parents[0].nodeid == ua.NodeId(ua.Int32(ObjectIds.BaseDataType)):
                break
            data_type = parents[0].nodeid
        raise LookupError("the node's type is not a number")

    async def _index(self, namespace: int | str) -> int:
        if isinstance(namespace, int):
            return namespace
        self._namespaces = self._namespaces or await self._client.get_namespace_array()
        if namespace not in self._namespaces:
            hint = did_you_mean(namespace, self._namespaces)
            raise LookupError(f'the server has no namespace "{namespace}".{hint}')
        return self._namespaces.index(namespace)

    async def _child(self, parent: Node, step: Step) -> Node:
        if parent.nodeid not in self._children:
            self._children[parent.nodeid] = await parent.get_children_descriptions()
        children = self._children[parent.nodeid]
        found = {
            child.NodeId.to_string(): child.NodeId
            for child in children
            if step.name == child.BrowseName.Name
            and step.namespace in (None, child.BrowseName.NamespaceIndex)
        }
        if len(found) > 1:
            raise LookupError(f'several nodes are named "{step.name}". Use a node id')
        for match in found.values():
            return self._client.get_node(match)
        hint = did_you_mean(step.name, (child.BrowseName.to_string() for child in children))
        raise LookupError(f'the path has no "{step.name}".{hint}')
