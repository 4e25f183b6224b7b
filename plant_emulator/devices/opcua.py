"""Plants as the variables of an OPC UA server."""

import asyncio
import logging
import math
from datetime import UTC
from typing import Any
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.common.node import Node
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaError

from controller.driver import Tag
from io_drivers.opcua.addresses import Meaning, NodeAddress, Step, browse_name, meanings
from io_drivers.opcua.nodes import node_id
from io_drivers.opcua.values import to_raw, to_variant
from plant_emulator.devices.base import DeviceEmulator, Terminals
from plant_emulator.devices.listening import listen

_TYPES = {
    "bool": ua.VariantType.Boolean,
    "int16": ua.VariantType.Int16,
    "uint16": ua.VariantType.UInt16,
    "int32": ua.VariantType.Int32,
    "uint32": ua.VariantType.UInt32,
    "float32": ua.VariantType.Float,
}
_LOGIN_KEYS = (
    *("username", "password", "password_env"),
    *("certificate", "private_key", "server_certificate"),
)
_OWN_NAMESPACE = 1
_FASTEST_REFRESH = 0.02
_SERVER_ITSELF = User(role=UserRole.Admin)


def _type_of(tag: Tag) -> ua.VariantType:
    return _TYPES.get(tag.settings.type or "", ua.VariantType.Double)


class _PlantAttributes(AttributeService):
    """Reads and writes of the tags' nodes go straight to the plant."""

    def __init__(self, server: Server, terminals: Terminals) -> None:
        super().__init__(server.iserver.aspace)
        self._terminals = terminals
        self.tags: dict[ua.NodeId, Tag] = {}
        self.writable: set[ua.NodeId] = set()

    def current(self, node: ua.NodeId) -> ua.DataValue:
        tag, now = self.tags[node], ua.DateTime.now(UTC)
        raw = self._terminals.read(tag.name)
        if math.isnan(raw) and node not in self.writable:
            return ua.DataValue(StatusCode=_status("BadSensorFailure"), SourceTimestamp=now)
        value = to_variant(0.0 if math.isnan(raw) else raw, _type_of(tag))
        return ua.DataValue(value, SourceTimestamp=now)

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        return [
            self.current(item.NodeId) if self._is_tag(item) else stored
            for item, stored in zip(params.NodesToRead, super().read(params), strict=True)
        ]

    async def write(
        self, params: ua.WriteParameters, user: User = _SERVER_ITSELF
    ) -> list[ua.StatusCode]:
        results = []
        for item in params.NodesToWrite:
            if self._is_tag(item):
                results.append(_status(self._drive(item)))
            else:
                results += await super().write(ua.WriteParameters([item]), user)
        return results

    def _is_tag(self, item: ua.ReadValueId | ua.WriteValue) -> bool:
        return item.AttributeId == AttributeIds.Value and item.NodeId in self.tags

    def _drive(self, item: ua.WriteValue) -> str:
        tag = self.tags[item.NodeId]
        if item.NodeId not in self.writable:
            return "BadNotWritable"
        try:
            raw = to_raw(item.Value)
        except ValueError:
            return "BadTypeMismatch"
        if item.Value.Value and item.Value.Value.VariantType != _type_of(tag):
            return "BadTypeMismatch"
        if not math.isfinite(raw):
            return "BadOutOfRange"
        self._terminals.write(tag.name, raw)
        return "Good"


def _status(name: str) -> ua.StatusCode:
    return ua.StatusCode(getattr(StatusCodes, name))


class OpcUaEmulator(DeviceEmulator):
    """Serves each tag at its node id or browse path, in its `type`, without security."""

    _refresher: asyncio.Task[None] | None = None

    async def start(self) -> dict[str, object]:
        logging.getLogger("asyncua").setLevel(logging.ERROR)
        first, host = self.devices[0], self.place.host
        wanted = urlsplit(first.settings.url)
        # Under `run`, the file's port is often the one that the controller's own server wants.
        port = 0 if self.place.may_move else wanted.port or 0
        # Holds the port during the seconds that asyncua takes to load its address space.
        with listen(self.place, port, first.name) as holder:
            place = f"{f'[{host}]' if ':' in host else host}:{holder.getsockname()[1]}"
            url = wanted._replace(netloc=place).geturl()
            self._server = server = Server()
            await server.init()
            server.set_endpoint(url)
            server.set_server_name("softloop emulator")
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            server.set_identity_tokens([ua.AnonymousIdentityToken])
            server.allow_remote_admin(False)
            self._attributes = _PlantAttributes(server, self.terminals)
            await self._add_tags()
            server.iserver.attribute_service = self._attributes
        await server.start()
        self._refresher = asyncio.create_task(self._refresh())
        keys: dict[str, object] = {"url": url}
        for device in self.devices:
            keys |= {key: None for key in _LOGIN_KEYS if getattr(device.settings, key) is not None}
            if device.settings.security != "None":
                keys["security"] = "None"
        return keys

    async def stop(self) -> None:
        refresher, self._refresher = self._refresher, None
        if refresher:
            refresher.cancel()
            await asyncio.wait([refresher])
            await self._server.stop()

    async def _add_tags(self) -> None:
        # Outputs first, so that an input which reads one back shares its node.
        outputs = [tag for device in self.devices for tag in device.outputs]
        tags = outputs + [tag for device in self.devices for tag in device.inputs]
        addresses = [meanings(tag.settings.address)[0] for tag in tags]
        parts: list[Any] = [p for a, _ in addresses for p in (a if isinstance(a, list) else [a])]
        highest = max([2, *(part.namespace for part in parts if isinstance(part.namespace, int))])
        namespaces = await self._server.get_namespace_array()
        namespaces += [f"urn:softloop:emulator:{n}" for n in range(len(namespaces), highest + 1)]
        await self._server.nodes.namespace_array.write_value(namespaces)
        for tag, address in zip(tags, addresses, strict=True):
            try:
                node = await self._add_variable(tag, address)
            except UaError as error:
                raise tag.error(f"the emulator cannot serve this node: {error}") from None
            if self._attributes.tags.setdefault(node.nodeid, tag) in outputs:
                self._attributes.writable.add(node.nodeid)
                await node.set_writable()

    async def _add_variable(self, tag: Tag, meaning: Meaning) -> Node:
        """An element or a member gets a node of its own, as on many PLCs."""
        address, chain, path = meaning.node, [], ""
        steps = [Step(None, browse_name(selector)) for selector in meaning.selectors]
        if isinstance(address, NodeAddress):
            index = address.namespace
            if isinstance(index, str):
                index = await self._server.register_namespace(index)
            chain.append((node_id(address, index), ua.QualifiedName(tag.name, index)))
            path = node_id(address, index).to_string()
        else:
            steps = address + steps
        for step in steps:
            name = ua.QualifiedName(step.name, 2 if step.namespace is None else step.namespace)
            path += f"/{name.to_string()}"
            chain.append((node_id(NodeAddress(_OWN_NAMESPACE, path), _OWN_NAMESPACE), name))
        parent: Node = self._server.nodes.objects
        for own, name in chain[:-1]:
            if own not in self._server.iserver.aspace:
                await parent.add_folder(own, name)
            parent = self._server.get_node(own)
        own, name = chain[-1]
        if own not in self._attributes.tags:
            await parent.add_variable(own, name, to_variant(0.0, _type_of(tag)))
        return self._server.get_node(own)

    async def _refresh(self) -> None:
        """Subscriptions see only what is stored."""
        period = max(min(device.period for device in self.devices), _FASTEST_REFRESH)
        while True:
            for node in self._attributes.tags:
                await self._server.write_attribute_value(node, self._attributes.current(node))
            await asyncio.sleep(period)
