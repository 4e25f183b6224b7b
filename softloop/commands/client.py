"""The OPC UA client behind `get`, `set` and `autotune`."""

import asyncio
import contextlib
import json
import logging
import re
import sys
from collections.abc import AsyncIterator, Sequence
from typing import Any
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from controller.errors import BadInput, Failure, did_you_mean
from controller.points import Point
from io_drivers.certificates import (
    application_uri,
    client_folder,
    fingerprint,
    own_identity,
    public_key,
)
from softloop.commands.common import password
from softloop.config.sections import is_loopback
from softloop.storage.files import write_atomically

_TIMEOUT = 10.0
_KINDS: dict[object, Any] = {ua.ObjectIds.Boolean: "bool", ua.ObjectIds.String: "choice"}


class Connection:
    def __init__(self, client: Client) -> None:
        self._client = client

    async def read(self, paths: Sequence[str]) -> list[dict[str, Any]]:
        values = await self._client.read_attributes([self._node(path) for path in paths])
        answers = []
        for path, value in zip(paths, values, strict=True):
            await self._check_known(path, value.StatusCode)
            good = value.StatusCode is None or value.StatusCode.is_good()
            plain = value.Value.Value if good and value.Value else None
            answers.append({"path": path, "value": plain, "quality": "good" if good else "bad"})
        return answers

    async def write(self, texts: dict[str, str]) -> None:
        """Write in one request, so that all take effect in the same scan."""
        values = [(await self._point(path)).from_text(text) for path, text in texts.items()]
        statuses = await self._client.uaclient.write_attributes(
            [self._node(path).nodeid for path in texts],
            [ua.DataValue(ua.Variant(v)) for v in values],
        )
        if refused := [status.name for status in statuses if not status.is_good()]:
            reason = await self._node("system.last_refusal").read_value()
            others = "; the other values were written" if len(refused) < len(statuses) else ""
            raise Failure(f"refused: {reason} ({', '.join(refused)}){others}")

    async def autotune(self, action: str, *arguments: str) -> dict[str, Any]:
        request = ua.CallMethodRequest(
            self._node("system.autotune").nodeid,
            self._node(f"system.autotune.{action}").nodeid,
            [ua.Variant(argument) for argument in arguments],
        )
        session: Any = self._client.uaclient
        result = (await session.call([request]))[0]
        if not result.OutputArguments:
            result.StatusCode.check()
        answer: dict[str, Any] = json.loads(result.OutputArguments[0].Value)
        if not result.StatusCode.is_good():
            mistaken = result.StatusCode.name in ("BadNodeIdUnknown", "BadTypeMismatch")
            raise (BadInput if mistaken else Failure)(answer["error"])
        return answer

    def _node(self, path: str) -> Any:
        return self._client.get_node(ua.NodeId(ua.String(path), ua.Int16(2)))

    async def _point(self, path: str) -> Point:
        """Enough of the point to know what a text means for it."""
        data_type = await self._node(path).read_attribute(
            ua.AttributeIds.DataType, raise_on_bad_status=False
        )
        await self._check_known(path, data_type.StatusCode)
        units = await self._node(f"{path}#EngineeringUnits").read_data_value(False)
        unit = units.Value.Value.DisplayName.Text if units.StatusCode.is_good() else ""
        kind = _KINDS.get(data_type.Value.Value.Identifier, "number")
        return Point(path, kind=kind, unit=unit, access="operator")

    async def _check_known(self, path: str, status: ua.StatusCode | None) -> None:
        if status is None or status.name not in ("BadNodeIdUnknown", "BadAttributeIdInvalid"):
            return
        # Walk down as far as the path is right, to suggest what stands there.
        node = self._client.nodes.objects
        names: list[str] = []
        for depth in range(1, path.count(".") + 3):
            children = [child.nodeid for child in await node.get_children()]
            names = [str(c.Identifier) for c in children if c.NamespaceIndex == 2] or names
            prefix = ".".join(path.split(".")[:depth])
            if prefix not in names:
                break
            node = self._node(prefix)
        rest = path[len(prefix) :]
        known = [name + rest for name in names if "#" not in name]
        raise BadInput(f'no path named "{path}".{did_you_mean(path, known)}')


@contextlib.asynccontextmanager
async def connected(url: str, user: str | None) -> AsyncIterator[Connection]:
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
    url = _full_url(url)
    client = Client(url, timeout=_TIMEOUT)
    client.session_timeout = 60_000
    try:
        if user:
            await _log_in(client, url, user)
        async with client:
            yield Connection(client)
    except (ua.uaerrors.BadUserAccessDenied, ua.uaerrors.BadIdentityTokenRejected):
        why = "wrong name or password, or too many tries just now" if user else "give --user NAME"
        raise Failure(f"{url} refused the login: {why}") from None
    except (OSError, asyncio.TimeoutError) as error:  # noqa: UP041
        cause = "refused" if isinstance(error, ConnectionRefusedError) else error or "no answer"
        raise Failure(f"cannot reach {url} ({cause}). Is the controller running there?") from None
    except ua.uaerrors.UaError as error:
        if not user and "No matching endpoints" in str(error):
            raise Failure(f"{url} needs a login: give --user NAME") from None
        raise Failure(f"{url}: {error}") from None


def _full_url(url: str) -> str:
    try:
        parts = urlsplit(url if "://" in url else f"opc.tcp://{url}")
        if parts.scheme == "opc.tcp" and parts.hostname and not parts.username:
            return parts._replace(netloc=parts.netloc + ("" if parts.port else ":4840")).geturl()
    except ValueError:
        pass
    raise BadInput(f'"{url}" is no OPC UA address such as opc.tcp://raspberrypi:4840')


async def _log_in(client: Client, url: str, user: str) -> None:
    """A password travels only encrypted, and only to the certificate first seen at that address."""
    endpoints = await client.connect_and_get_server_endpoints()
    encrypted = ua.MessageSecurityMode.SignAndEncrypt
    offered = next((e.ServerCertificate for e in endpoints if e.SecurityMode == encrypted), None)
    if not offered:
        raise Failure(f"{url} offers no encrypted channel, so no password is sent")
    identity, address = own_identity(), urlsplit(url)
    if not is_loopback(address.hostname or ""):
        known = client_folder() / ("server-" + re.sub(r"[^\w.-]", "_", address.netloc) + ".der")
        if not known.exists():
            print(f"first contact; certificate SHA-256 {fingerprint(offered)}", file=sys.stderr)
            write_atomically(known, offered)
        elif not _has_same_key(known.read_bytes(), offered):
            raise Failure(
                f"{url} has another certificate than before. If you expect that, remove {known}"
            )
    client.application_uri = application_uri(identity.certificate)
    client.set_user(user)
    client.set_password(password(f"Password for {user}: "))
    await client.set_security(
        SecurityPolicyBasic256Sha256, identity.certificate, identity.key, server_certificate=offered
    )


def _has_same_key(known: bytes, offered: bytes) -> bool:
    """A server renews its certificate when its address changes, and keeps its key."""
    try:
        return public_key(known) == public_key(offered)
    except ValueError:
        return False
