"""One session with an OPC UA server. Its public coroutines are the worker's calls."""

import asyncio
import contextlib
import math
import os
import time
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.client.ua_client import UaClientState
from asyncua.common.node import Node
from asyncua.common.subscription import DataChangeNotif, Subscription
from asyncua.crypto import security_policies
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.uaerrors import UaStatusCodeError

from io_drivers.certificates import application_uri, own_identity
from io_drivers.opcua.nodes import Finder
from io_drivers.opcua.settings import OpcUaSettings
from io_drivers.opcua.values import to_raw, to_variant

_SEARCH_AGAIN_AFTER = 2.0
_SESSION_TIMEOUT_MS = 30_000  # how long a crash keeps one of the server's sessions busy
_GOODBYE_TIME = 0.3


class Session:
    """Reconnecting is left to the scan, so that asyncua never repeats an old write."""

    def __init__(self) -> None:
        self.problems: dict[str, str] = {}
        self._client: Client | None = None
        self._subscription: Subscription | None = None
        self._nodes: dict[str, Node] = {}  # by tag, as far as found
        self._readers: dict[ua.NodeId, list[str]] = {}
        self._types: dict[str, ua.VariantType] = {}
        self._values: dict[str, float] = {}
        self._notified: set[str] = set()
        self._searched_at = self._polled_at = -math.inf
        self._certificate = ""

    async def prepare(self, job: dict[str, Any]) -> None:
        self._settings = settings = OpcUaSettings.checked(job["settings"])
        self._inputs: dict[str, str] = job["inputs"]
        self._outputs: dict[str, str] = job["outputs"]
        self._period: float = job["period"]
        if settings.security != "None" and not settings.certificate:
            own_identity()

    async def connect(self, password: str | None) -> None:
        await self.disconnect()
        settings = self._settings
        self._client = client = Client(
            settings.url, settings.timeout, watchdog_intervall=5 + settings.timeout
        )
        client.name = client.description = "softloop"
        client.session_timeout = _SESSION_TIMEOUT_MS
        if settings.username:
            client.set_user(settings.username)
            client.set_password(password or "")
        if settings.security != "None":
            await self._secure(client)
        await client.connect()
        if settings.subscribe and self._inputs:
            self._subscription = await client.create_subscription(1000 * self._period, self)
        await self._search(client)

    async def disconnect(self) -> None:
        client, self._client, self._subscription = self._client, None, None
        self._nodes, self._readers, self._values = {}, {}, {}
        self._searched_at = self._polled_at = -math.inf
        if client:
            goodbye = asyncio.create_task(client.disconnect())
            await asyncio.wait([goodbye], timeout=_GOODBYE_TIME)
            goodbye.cancel()
            with contextlib.suppress(Exception):
                client.disconnect_socket()

    async def read(self) -> list[float]:
        client = self._connected()
        # A subscription is silent both for a constant value and for a dead link: ask now and then.
        if (
            not self._subscription
            or time.monotonic() - self._polled_at > self._settings.timeout / 2
        ):
            await self._poll(client)
        await self._search(client)
        return [self._values.get(name, math.nan) for name in self._inputs]

    async def write(self, values: list[float]) -> list[str]:
        client = self._connected()
        if not self._inputs:
            await self._search(client)
        items = {
            name: ua.WriteValue(
                NodeId=self._nodes[name].nodeid,
                AttributeId=AttributeIds.Value,
                # Many servers refuse a write that carries a status or a timestamp.
                Value=ua.DataValue(to_variant(value, self._types[name]), StatusCode=None),
            )
            for name, value in zip(self._outputs, values, strict=True)
            if name in self._nodes
        }
        if items:
            results = await client.uaclient.write(ua.WriteParameters(list(items.values())))
            for name, status in zip(items, results, strict=True):
                self.problems.pop(name, None)
                if not status.is_good():
                    self.problems[name] = status.name
        return [name for name in self._outputs if name in self.problems]

    def datachange_notification(self, node: Node, val: Any, data: DataChangeNotif) -> None:
        for name in self._readers.get(node.nodeid, ()):
            self._notified.add(name)
            self._store(name, data.monitored_item.Value)

    def status_change_notification(self, status: ua.StatusChangeNotification) -> None:
        self._subscription = None  # the server has dropped it; polling takes over

    def explain(self, error: Exception) -> str:
        """What went wrong, and for the usual causes what to do."""
        settings = self._settings
        if isinstance(error, OSError) and error.filename:
            return f"{error.filename}: {error.strerror}"
        if isinstance(error, UaStatusCodeError):
            cause = ua.StatusCode(error.code).name
        elif isinstance(error, OSError) and error.errno and error.errno > 0:
            return f"{settings.url}: {os.strerror(error.errno)}"
        elif isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
            cause = f"no answer within {settings.timeout:g} s"
        else:
            cause = str(error)[:200] or type(error).__name__
        if "Identity" in cause or "UserAccess" in cause:
            cause += ". Check username and password"
        elif "endpoints" in cause or "SecurityPolicy" in cause or "SecurityMode" in cause:
            cause += ". The server does not offer this security and security_mode"
        elif settings.security != "None" and self._searched_at == -math.inf:
            pinned = (
                ", and that server_certificate is its own" if settings.server_certificate else ""
            )
            cause += f". Check that the server trusts {self._certificate}{pinned}"
        return f"{settings.url}: {cause}"

    def _connected(self) -> Client:
        if self._client is None or self._client.state is not UaClientState.CONNECTED:
            raise ConnectionError("the connection was lost")
        return self._client

    async def _secure(self, client: Client) -> None:
        settings = self._settings
        if settings.certificate and settings.private_key:
            certificate, key = settings.certificate, settings.private_key
        else:
            certificate, key = map(str, own_identity())
        self._certificate = certificate
        client.application_uri = application_uri(Path(certificate))
        await client.set_security(
            security_policies.SecurityPolicyBasic256Sha256,
            certificate,
            key,
            server_certificate=settings.server_certificate,
            mode=ua.MessageSecurityMode[settings.security_mode],
        )

    async def _search(self, client: Client) -> None:
        """Look for the nodes that are still missing: a server may add them after it starts."""
        if time.monotonic() - self._searched_at < _SEARCH_AGAIN_AFTER:
            return
        finder, found = Finder(client), []
        for name, address in (self._outputs | self._inputs).items():
            if name not in self._nodes:
                try:
                    node = await finder.node(address)
                    if name in self._outputs:
                        self._types[name] = await finder.write_type(node)
                except LookupError as error:
                    self.problems[name] = f"{address}: {error}"
                else:
                    self._nodes[name] = node
                    if name in self._inputs:
                        self._readers.setdefault(node.nodeid, []).append(name)
                        found.append(node)
        if self._subscription and found:  # a node that it refuses is still polled
            await self._subscription.subscribe_data_change(
                found, queuesize=1, sampling_interval=ua.Double(1000 * self._period)
            )
        self._searched_at = time.monotonic()

    async def _poll(self, client: Client) -> None:
        names = [name for name in self._inputs if name in self._nodes]
        self._notified.clear()
        if names:
            values = await client.read_attributes([self._nodes[name] for name in names])
            for name, value in zip(names, values, strict=True):
                if name not in self._notified:  # which may be newer
                    self._store(name, value)
        self._polled_at = time.monotonic()

    def _store(self, name: str, value: ua.DataValue) -> None:
        try:
            self._values[name] = to_raw(value)
            self.problems.pop(name, None)
        except ValueError as error:
            self._values[name], self.problems[name] = math.nan, f"{self._inputs[name]}: {error}"
