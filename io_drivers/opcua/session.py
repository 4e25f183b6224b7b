"""One session with an OPC UA server. Its public coroutines are the worker's calls."""

import asyncio
import contextlib
import math
import time
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.client.ua_client import UaClientState
from asyncua.common.node import Node
from asyncua.common.subscription import DataChangeNotif, Subscription
from asyncua.crypto import security_policies
from asyncua.ua.uaerrors import UaStatusCodeError

from controller.system_calls import network_cause
from io_drivers.certificates import application_uri, own_identity
from io_drivers.opcua.contents import Contents
from io_drivers.opcua.nodes import Finder, Place
from io_drivers.opcua.requests import Requests, attribute_of
from io_drivers.opcua.settings import OpcUaSettings
from io_drivers.opcua.values import check_quality, to_raw
from io_drivers.opcua.writing import write_all

_SEARCH_AGAIN_AFTER = 2.0
_SESSION_TIMEOUT_MS = 30_000  # how long a crash keeps one of the server's sessions busy
_GOODBYE_TIME = 0.3
_SESSION_GONE = ("BadSessionIdInvalid", "BadSessionClosed", "BadSecureChannelIdInvalid")


def was_cut_off(error: Exception) -> bool:
    """The server ended the connection or the session, so a new one may work at once."""
    if isinstance(error, UaStatusCodeError):
        return ua.StatusCode(error.code).name in _SESSION_GONE
    return isinstance(error, ConnectionError)


class ClientSession:
    """Reconnecting is left to the scan, so that asyncua never repeats an old write."""

    def __init__(self) -> None:
        self.problems: dict[str, str] = {}
        self._requests: Requests | None = None
        self._subscription: Subscription | None = None
        self._places: dict[str, Place] = {}  # by tag, as far as found
        self._readers: dict[ua.NodeId, list[str]] = {}
        self._values: dict[str, float] = {}
        self._written: set[str] = set()
        self._notified: set[ua.NodeId] = set()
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
        client = Client(settings.url, settings.timeout, watchdog_intervall=5 + settings.timeout)
        self._requests = requests = Requests(client)
        client.name = client.description = "softloop"
        client.session_timeout = _SESSION_TIMEOUT_MS
        if settings.username:
            client.set_user(settings.username)
            client.set_password(password or "")
        if settings.security != "None":
            await self._secure(client)
        await client.connect()
        await requests.learn_limits()
        if settings.subscribe and self._inputs:
            with contextlib.suppress(UaStatusCodeError):  # it has too many; polling will do
                self._subscription = await client.create_subscription(1000 * self._period, self)
        await self._search(requests)

    async def disconnect(self) -> None:
        requests, self._requests, self._subscription = self._requests, None, None
        self._places, self._readers, self._values, self._written = {}, {}, {}, set()
        self._searched_at = self._polled_at = -math.inf
        if requests:
            goodbye = asyncio.create_task(requests.client.disconnect())
            await asyncio.wait([goodbye], timeout=_GOODBYE_TIME)
            goodbye.cancel()
            with contextlib.suppress(Exception):
                requests.client.disconnect_socket()

    async def read(self) -> list[float]:
        requests = self._connected()
        # A subscription is silent both for a constant value and for a dead link: ask now and then.
        if (
            not self._subscription
            or time.monotonic() - self._polled_at > self._settings.timeout / 2
        ):
            await self._poll(requests)
        await self._search(requests)
        return [self._values.get(name, math.nan) for name in self._inputs]

    async def write(self, raws: dict[str, float], wanted: list[str]) -> list[str]:
        """A new session writes all, since the server may have restarted."""
        requests = self._connected()
        due = {*wanted, *(raws.keys() - self._written)}
        raws = {name: raw for name, raw in raws.items() if name in due}
        found = {name: raw for name, raw in raws.items() if name in self._places}
        await self._write(requests, found)
        if len(found) < len(raws):  # only now, so that a missing node holds up no other
            await self._search(requests)
            late = self._places.keys() & raws.keys() - found.keys()
            await self._write(requests, {name: raws[name] for name in late})
        return [name for name in self._outputs if name in self.problems]

    def datachange_notification(self, node: Node, val: Any, data: DataChangeNotif) -> None:
        self._notified.add(node.nodeid)
        self._store(node.nodeid, data.monitored_item.Value)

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
            return f"{settings.url}: {network_cause(error)}"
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

    def _connected(self) -> Requests:
        if self._requests is None or self._requests.client.state is not UaClientState.CONNECTED:
            raise ConnectionError("the connection was lost")
        return self._requests

    async def _write(self, requests: Requests, raws: dict[str, float]) -> None:
        refused = await write_all(requests, self._places, raws)
        for name in raws:
            self.problems.pop(name, None)
        self.problems.update(refused)
        self._written = (self._written | raws.keys()) - refused.keys()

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

    async def _search(self, requests: Requests) -> None:
        """Look for the nodes that are still missing: a server may add them after it starts."""
        if time.monotonic() - self._searched_at < _SEARCH_AGAIN_AFTER:
            return
        tags = self._outputs | self._inputs
        missing = {name: address for name, address in tags.items() if name not in self._places}
        finder, watched = Finder(requests), set(self._readers)
        await finder.look_ahead(missing.values())
        for name, address in missing.items():
            try:
                find = finder.output if name in self._outputs else finder.input
                self._places[name] = await find(address)
            except LookupError as error:
                self.problems[name] = f"{address}: {error}"
            else:
                self.problems.pop(name, None)
                if name in self._inputs:
                    self._readers.setdefault(self._places[name].node, []).append(name)
        await self._monitor(requests, [node for node in self._readers if node not in watched])
        self._searched_at = time.monotonic()

    async def _monitor(self, requests: Requests, nodes: list[ua.NodeId]) -> None:
        if (subscription := self._subscription) is None:
            return

        async def add(part: list[ua.NodeId]) -> Any:
            return await subscription.subscribe_data_change(
                map(requests.client.get_node, part),
                queuesize=1,
                sampling_interval=ua.Double(1000 * self._period),
            )

        try:
            results = await requests.in_batches("monitor", nodes, add)
        except UaStatusCodeError:
            results = [ua.StatusCode()]
        if any(isinstance(result, ua.StatusCode) for result in results):
            self._subscription = None  # so that every scan polls those that were refused

    async def _poll(self, requests: Requests) -> None:
        nodes = list(self._readers)
        self._notified.clear()
        values = await requests.read([attribute_of(node) for node in nodes])
        for node, value in zip(nodes, values, strict=True):
            if node not in self._notified:  # which may be newer
                self._store(node, value)
        self._polled_at = time.monotonic()

    def _store(self, node: ua.NodeId, value: ua.DataValue) -> None:
        places = {name: self._places[name] for name in self._readers.get(node, ())}
        layouts = (place.layout for place in places.values() if place.layout)
        contents = Contents(value.Value, next(layouts, None))
        for name, place in places.items():
            try:
                check_quality(value)
                raw = contents.number(place.selectors) if place.selectors else to_raw(value)
                self.problems.pop(name, None)
            except ValueError as error:
                raw, self.problems[name] = math.nan, f"{self._inputs[name]}: {error}"
            self._values[name] = raw
