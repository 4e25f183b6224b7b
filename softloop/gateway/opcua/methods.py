"""Autotune as methods of the object ns=2;s=system.autotune. Each returns the status as JSON."""

import json
from collections.abc import Awaitable, Callable
from typing import Any

from asyncua import Server, ua

from controller.points import Refused
from softloop.formatting import finite
from softloop.gateway.autotune import ACTIONS, Autotuner
from softloop.gateway.opcua.sessions import current_user
from softloop.gateway.opcua.tree import NAMESPACE, node_id
from softloop.gateway.opcua.writes import STATUS

OBJECT = "system.autotune"


async def add_methods(server: Server, autotuner: Autotuner) -> None:
    system = server.get_node(node_id("system"))
    owner = await system.add_object(node_id(OBJECT), f"{NAMESPACE}:autotune")
    for action in ("status", *ACTIONS):
        inputs = [_text("loop", "the name of a pid block")]
        if action == "start":
            inputs.append(_text("options", "a JSON object, or empty for the defaults"))
        await owner.add_method(
            node_id(f"{OBJECT}.{action}"),
            ua.QualifiedName(action, ua.UInt16(NAMESPACE)),
            _method(autotuner, action),
            inputs,
            [_text("status", "JSON")],
        )


def _text(name: str, description: str) -> ua.Argument:
    string = ua.NodeId(ua.Int32(ua.ObjectIds.String))
    return ua.Argument(ua.String(name), string, ua.Int32(-1), [], ua.LocalizedText(description))


def _method(autotuner: Autotuner, action: str) -> Callable[..., Awaitable[Any]]:
    async def call(_: ua.NodeId, *arguments: ua.Variant) -> ua.CallMethodResult:
        texts = [argument.Value or "" for argument in arguments]
        user, code = current_user(), 0
        try:
            if (
                user is None
                or not 0 < len(texts) <= 2
                or not all(isinstance(t, str) for t in texts)
            ):
                raise Refused("type", "give the loop's name as text, and options as JSON text")
            if action != "status":
                await autotuner.act(action, texts[0], _options(texts[1:]), user)
            answer = autotuner.status(texts[0])
        except Refused as refusal:
            answer, code = {"error": str(refusal)}, STATUS[refusal.reason]
        output = ua.Variant(json.dumps(finite(answer)))
        return ua.CallMethodResult(ua.StatusCode(ua.UInt32(code)), OutputArguments=[output])

    return call


def _options(texts: list[str]) -> object:
    try:
        return json.loads(texts[0][:2000]) if texts and texts[0] else {}
    except (ValueError, RecursionError):
        raise Refused("type", "the options are not JSON") from None
