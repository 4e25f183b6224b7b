"""Puts the OPC UA server together and starts it."""

import asyncio
import logging

from asyncua import ua
from asyncua.crypto.validator import CertificateValidator

from controller.errors import BadInput, Failure
from io_drivers.certificates import application_uri, fingerprint, own_identity, read_certificate
from softloop.config.sections import ServerSettings
from softloop.gateway.hub import MAX_ITEMS
from softloop.gateway.opcua.footprint import initialise, tidy_for_ever
from softloop.gateway.opcua.history import MAX_HISTORY_NODES, RecordedHistory
from softloop.gateway.opcua.methods import add_methods
from softloop.gateway.opcua.nodes import Nodes
from softloop.gateway.opcua.sessions import Doorkeeper, GuardedServer
from softloop.gateway.opcua.tree import NAMESPACE, node_id
from softloop.gateway.opcua.writes import MAX_READS, CheckedWrites
from softloop.gateway.services import Services
from softloop.runtime.tasks import Tasks

log = logging.getLogger(__name__)

NAMESPACE_URI = "urn:softloop"


async def serve(services: Services, settings: ServerSettings, port: int, tasks: Tasks) -> str:
    hub, folder = services.hub, services.folder
    server = GuardedServer(
        Doorkeeper(services.logins, settings.needs_login, folder.certificates / "trusted")
    )
    internal = server.iserver
    internal.attribute_service = writes = CheckedWrites(internal.aspace, hub)
    internal.history_manager = RecordedHistory(internal, hub, folder.history)
    await initialise(server)
    url = settings.url("opc.tcp", port)
    server.set_endpoint(url)
    server.set_server_name(f"softloop {hub.config.name}")
    security = await _secure(server, services, settings)
    await _declare_limits(server)
    assert await server.register_namespace(NAMESPACE_URI) == NAMESPACE

    nodes = Nodes(server, hub)
    changed = asyncio.Event()
    hub.on.layout.append(changed.set)
    await nodes.synchronise()
    await add_methods(server, services.autotuner)
    refusal = await server.get_node(node_id("system")).add_variable(
        node_id("system.last_refusal"), f"{NAMESPACE}:last_refusal", ""
    )
    server.set_attribute_value_callback(refusal.nodeid, writes.last_refusal)

    async def follow_reloads() -> None:
        while await changed.wait():
            changed.clear()
            await nodes.synchronise()

    try:
        await server.listen(settings.host, port)
    except OSError as error:
        raise BadInput(f"OPC UA cannot listen on {url}: {error.strerror}") from None
    tasks.begin(follow_reloads())
    tasks.begin(tidy_for_ever())
    tasks.begin(nodes.push_for_ever())
    return f"OPC UA at {url}{security}"


async def _declare_limits(server: GuardedServer) -> None:
    """Clients split their requests by these."""
    limits = {"Read": MAX_READS, "Write": MAX_ITEMS, "HistoryReadData": MAX_HISTORY_NODES}
    for service, most in limits.items():
        name = f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}"
        await server.get_node(getattr(ua.ObjectIds, name)).write_value(most, ua.VariantType.UInt32)


async def _secure(server: GuardedServer, services: Services, settings: ServerSettings) -> str:
    policies = [] if settings.needs_login else [ua.SecurityPolicyType.NoSecurity]
    tokens: list[type] = [ua.UserNameIdentityToken]
    if not settings.needs_login:
        tokens.insert(0, ua.AnonymousIdentityToken)
    server.set_identity_tokens(tokens)
    note = ""
    try:
        folder = services.folder.certificates
        identity = await asyncio.to_thread(own_identity, folder / "server", settings.host)
        await server.load_certificate(identity.certificate)
        await server.load_private_key(identity.key)
    except (OSError, ValueError) as error:
        if settings.needs_login:
            raise Failure(f"no certificate in {folder}: {error}") from None
        log.warning("OPC UA offers no encryption, as it has no certificate: %s", error)
    else:
        await server.set_application_uri(application_uri(identity.certificate))
        server.set_certificate_validator(CertificateValidator())
        policies.append(ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt)
        if settings.needs_login:
            digest = fingerprint(read_certificate(identity.certificate))
            note = f", with login; certificate SHA-256 {digest}"
    server.set_security_policy(policies)
    return note
