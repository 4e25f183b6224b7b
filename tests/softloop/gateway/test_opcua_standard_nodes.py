"""Namespace 0, made on demand, against the one that asyncua builds in full."""

from asyncua import ua
from asyncua.server.address_space import AddressSpace, NodeManagementService

from softloop.gateway.opcua.adapter import NodeManagement
from softloop.gateway.opcua.standard_nodes import OnDemand, StandardNodes


def described(node):
    def place(link):
        return link.ReferenceTypeId.Identifier, link.NodeId.Identifier, link.IsForward

    return {key: a.value for key, a in node.attributes.items()}, sorted(node.references, key=place)


def test_every_standard_node_is_as_asyncua_makes_it():
    standard_nodes = StandardNodes(NodeManagement(AddressSpace()))
    standard_nodes.load()
    ours, theirs = OnDemand(standard_nodes.make), AddressSpace()
    from asyncua.server.standard_address_space.standard_address_space import fill_address_space

    fill_address_space(NodeManagementService(theirs))
    assert len(theirs.keys()) > 6000
    assert len(ours) == 0
    for node in theirs.keys():  # noqa: SIM118
        assert described(ours[node]) == described(theirs[node]), node
    for stranger in (ua.NodeId(), ua.NodeId(85, 1), ua.NodeId("85"), ua.NodeId(b"85")):
        assert stranger not in ours
