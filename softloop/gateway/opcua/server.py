"""Puts the OPC UA server together and starts it."""

import asyncio
import logging
from collections.abc import Awaitable
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from asyncua import ua
from asyncua.crypto.validator import CertificateValidator

from controller.errors import BadInput, Failure
from controller.realtime import release_garbage
from io_drivers.certificates import (
    Identity,
    application_uri,
    fingerprint,
    own_identity,
    read_certificate,
)
from softloop.config.sections import ServerSettings
from softloop.gateway.hub import MAX_ITEMS
from softloop.gateway.opcua.aggregates import FUNCTIONS
from softloop.gateway.opcua.browsing import MAX_CONTINUATIONS, Browsing
from softloop.gateway.opcua.conditions import Conditions
from softloop.gateway.opcua.connections import GuardedServer, Service
from softloop.gateway.opcua.history import MAX_HISTORY_NODES, PAGE, RecordedHistory
from softloop.gateway.opcua.methods import Methods, add_autotune
from softloop.gateway.opcua.nodes import LAST_REFUSAL, Nodes
from softloop.gateway.opcua.sessions import MAX_SESSIONS, Doorkeeper
from softloop.gateway.opcua.standard_nodes import initialise
from softloop.gateway.opcua.statuses import MAX_OPERATIONS
from softloop.gateway.opcua.subscriptions.items import MAX_QUEUE
from softloop.gateway.opcua.subscriptions.publishing import MAX_SUBSCRIPTIONS
from softloop.gateway.opcua.subscriptions.service import (
    MAX_ITEMS_IN_ALL,
    MAX_MONITORED_ITEMS,
    Subscriptions,
)
from softloop.gateway.opcua.tree import FASTEST_SAMPLING, NAMESPACE, node_id
from softloop.gateway.opcua.writes import CheckedWrites
from softloop.gateway.services import Services
from softloop.runtime.tasks import Tasks

log = logging.getLogger(__name__)

NAMESPACE_URI = "urn:softloop"
_TIDY_EVERY = 15.0


async def serve(services: Services, settings: ServerSettings, port: int, tasks: Tasks) -> str:
    hub, folder = services.hub, services.folder
    server = GuardedServer(
        Doorkeeper(services.logins, settings.needs_login, folder.certificates / "trusted")
    )
    # A first start makes a key, which another core can do meanwhile.
    place, hosts = folder.certificates / "server", (hub.config.opcua.host, hub.config.web.host)
    identity = asyncio.create_task(asyncio.to_thread(own_identity, place, *hosts))
    table = await initialise(server)
    url = settings.url("opc.tcp", port)
    server.set_endpoint(url)
    await _introduce(server, hub.config.name)
    security = await _secure(server, identity, folder.certificates, settings)
    await _declare_capabilities(server, hub.config.history.enabled)
    namespace = await server.register_namespace(NAMESPACE_URI)
    assert namespace == NAMESPACE

    nodes = Nodes(server, table, hub)
    nodes.synchronise()
    hub.on.layout.append(nodes.synchronise)
    methods, browsing = Methods(nodes), Browsing(nodes.space)
    await add_autotune(server, methods, services.autotuner)
    await server.get_node(node_id("system")).add_variable(
        node_id(LAST_REFUSAL), f"{NAMESPACE}:last_refusal", ""
    )
    subscriptions = Subscriptions(server.iserver, nodes, methods)
    Conditions(hub, subscriptions, methods)
    offered: dict[str, Service] = {
        "Read": nodes.read,
        "Write": CheckedWrites(nodes.space, hub).write,
        "HistoryRead": RecordedHistory(hub, folder.history).read,
        "Call": methods.call,
        "Browse": browsing.first,
        "BrowseNext": browsing.next,
        "TranslateBrowsePathsToNodeIds": browsing.translate,
        "RegisterNodes": browsing.register,
        "UnregisterNodes": browsing.unregister,
        **subscriptions.services(),
    }
    try:
        await server.listen(settings.host, port, offered)
    except OSError as error:
        raise BadInput(f"OPC UA cannot listen on {url}: {error.strerror}") from None
    tasks.begin(_tidy_for_ever())
    tasks.begin(server.iserver.expire_for_ever())
    tasks.begin(subscriptions.sampler.run())
    return f"OPC UA at {url}{security}"


async def _tidy_for_ever() -> None:
    """Each session leaves cycles."""
    while True:
        await asyncio.sleep(_TIDY_EVERY)
        release_garbage()


async def _introduce(server: GuardedServer, name: str) -> None:
    server.set_server_name(f"softloop {name}")
    server.product_uri, server.application_type = NAMESPACE_URI, ua.ApplicationType.Server
    await server.set_application_uri(f"{NAMESPACE_URI}:server")  # unless a certificate says it
    release, no_date = version("softloop"), datetime(1601, 1, 1, tzinfo=UTC)
    await server.set_build_info(NAMESPACE_URI, "softloop", "softloop", release, release, no_date)


async def _declare_capabilities(server: GuardedServer, has_history: bool) -> None:
    """Clients split their requests by these."""
    counts = {
        "OperationLimits_MaxNodesPerRead": MAX_OPERATIONS,
        "OperationLimits_MaxNodesPerWrite": MAX_ITEMS,
        "OperationLimits_MaxNodesPerMethodCall": MAX_ITEMS,
        "OperationLimits_MaxNodesPerHistoryReadData": MAX_HISTORY_NODES,
        "MaxSessions": MAX_SESSIONS,
        "MaxSubscriptionsPerSession": MAX_SUBSCRIPTIONS,
        "MaxMonitoredItems": MAX_ITEMS_IN_ALL,
        "MaxMonitoredItemsPerSubscription": MAX_MONITORED_ITEMS,
        "MaxMonitoredItemsQueueSize": MAX_QUEUE,
    }
    types, own = ua.VariantType, "Server_ServerCapabilities_"
    values = {own + name: ua.Variant(count, types.UInt32) for name, count in counts.items()} | {
        own + "MaxBrowseContinuationPoints": ua.Variant(MAX_CONTINUATIONS, types.UInt16),
        own + "MinSupportedSampleRate": ua.Variant(FASTEST_SAMPLING),
        "HistoryServerCapabilities_AccessHistoryDataCapability": ua.Variant(has_history),
        "HistoryServerCapabilities_MaxReturnDataValues": ua.Variant(PAGE, types.UInt32),
    }
    for name, value in values.items():
        await server.get_node(getattr(ua.ObjectIds, name)).write_value(value)
    for name in (own + "AggregateFunctions", "HistoryServerCapabilities_AggregateFunctions"):
        folder = server.get_node(getattr(ua.ObjectIds, name))
        for function in FUNCTIONS:
            await folder.add_reference(function, ua.ObjectIds.Organizes)


async def _secure(
    server: GuardedServer, coming: Awaitable[Identity], folder: Path, settings: ServerSettings
) -> str:
    policies = [] if settings.needs_login else [ua.SecurityPolicyType.NoSecurity]
    tokens: list[type] = [ua.UserNameIdentityToken]
    if not settings.needs_login:
        tokens.insert(0, ua.AnonymousIdentityToken)
    server.set_identity_tokens(tokens)
    note = ""
    try:
        identity = await coming
        # Given a path, asyncua would import a second framework of tasks to read it.
        await server.load_certificate(identity.certificate.read_bytes(), format="pem")
        await server.load_private_key(identity.key.read_bytes(), format="pem")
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
