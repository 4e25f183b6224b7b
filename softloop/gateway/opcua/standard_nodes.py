"""The 6,000 nodes of namespace 0. Few are ever asked for, so each is made on first use."""

import asyncio
import gc
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from asyncua import Server, ua
from asyncua.server.address_space import NodeData

from softloop.gateway.opcua.adapter import NodeManagement
from softloop.gateway.opcua.tree import standard

Maker = Callable[[ua.NodeId], NodeData | None]

_GENERATED = "asyncua.server.standard_address_space"


class OnDemand(dict[ua.NodeId, NodeData]):
    """asyncua's table of nodes, which asks its makers for those that it lacks."""

    def __init__(self, *makers: Maker) -> None:
        super().__init__()
        self.makers = list(makers)

    def get(self, node: ua.NodeId, default: Any = None) -> Any:
        if found := super().get(node):
            return found
        for make in self.makers:
            if found := make(node):
                self[node] = found
                return found
        return default

    def __contains__(self, node: Any) -> bool:
        return self.get(node) is not None

    def __missing__(self, node: ua.NodeId) -> Any:
        if node not in self:
            raise KeyError(node)
        return self[node]


class StandardNodes:
    """Stands in for the server while asyncua's generated code describes the nodes."""

    def __init__(self, management: NodeManagement) -> None:
        self._management = management
        self._items: dict[object, ua.AddNodesItem] = {}  # by number, as all that follows
        self._links: dict[object, list[tuple[Any, Any, bool]]] = defaultdict(list)

    def load(self) -> None:
        from asyncua.server.standard_address_space import standard_address_space_services as code

        code.create_standard_address_space_Services(self)  # type: ignore[no-untyped-call]
        # That code is ten megabytes, and never runs again.
        for name in [name for name in sys.modules.copy() if name.startswith(_GENERATED)]:
            vars(sys.modules.pop(name)).clear()

    def add_nodes(self, items: Iterable[ua.AddNodesItem]) -> None:
        for item in items:
            node, parent = item.RequestedNewNodeId, item.ParentNodeId
            self._items[node.Identifier] = item
            if not parent.is_null():
                self._link(parent, item.ReferenceTypeId, node, True)
                self._link(node, item.ReferenceTypeId, parent, False)
            if not item.TypeDefinition.is_null():
                self._link(
                    node, standard(ua.ObjectIds.HasTypeDefinition), item.TypeDefinition, True
                )

    def add_references(self, items: Iterable[ua.AddReferencesItem]) -> None:
        for item in items:
            self._link(item.SourceNodeId, item.ReferenceTypeId, item.TargetNodeId, item.IsForward)

    def make(self, node: ua.NodeId) -> NodeData | None:
        item = None if node.NamespaceIndex else self._items.get(node.Identifier)
        if item is None:
            return None
        made = self._management.unlinked_node(item)
        made.references = [self._reference(*link) for link in self._links[node.Identifier]]
        return made

    def _link(self, source: ua.NodeId, kind: ua.NodeId, target: ua.NodeId, forward: bool) -> None:
        links, link = self._links[source.Identifier], (kind.Identifier, target.Identifier, forward)
        if link not in links:
            links.append(link)

    def _reference(self, kind: int, target: int, is_forward: bool) -> ua.ReferenceDescription:
        item = self._items[target]
        return ua.ReferenceDescription(
            self._items[kind].RequestedNewNodeId,
            is_forward,
            item.RequestedNewNodeId,
            item.BrowseName,
            item.NodeAttributes.DisplayName,
            item.NodeClass,
            item.TypeDefinition,
        )


async def initialise(server: Server) -> OnDemand:
    """Returns the server's table of nodes."""
    server.iserver.node_mgt_service = management = NodeManagement(server.iserver.aspace)
    standard_nodes = StandardNodes(management)
    management.use_table(table := OnDemand(standard_nodes.make))
    gc.disable()  # nothing that is made here is garbage, and each pass would visit it all
    try:
        await asyncio.to_thread(standard_nodes.load)
    finally:
        gc.freeze()
        gc.enable()
    await server.init()
    return table
