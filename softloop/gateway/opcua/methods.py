"""The Call service, and autotune as methods of ns=2;s=system.autotune that return JSON."""

import asyncio
import inspect
import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from asyncua import Server, ua
from asyncua.ua import StatusCodes

from controller.points import Access, Refused
from softloop.formatting import finite
from softloop.gateway.autotune import ACTIONS, Autotuner
from softloop.gateway.hub import MAX_ITEMS
from softloop.gateway.opcua.nodes import Nodes
from softloop.gateway.opcua.sessions import ServerSession
from softloop.gateway.opcua.statuses import REFUSALS, ServiceError, at_most, status
from softloop.gateway.opcua.tree import NAMESPACE, node_id

AUTOTUNE = "system.autotune"


class Method(NamedTuple):
    run: Callable[..., Any]
    """Takes the session, the object and each argument. Returns a result, or None for success."""
    inputs: Sequence[ua.VariantType] | None  # None if it checks them itself
    owner: ua.NodeId | None = None  # the one object that has it
    access: Access = "read"  # for UserExecutable; the hub enforces it, and logs a refusal


class Methods:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._methods: dict[ua.NodeId, Method] = {}

    def add(self, node: ua.NodeId, method: Method) -> None:
        self._methods[node] = method
        self._nodes.method_access[node] = method.access

    async def call(self, session: ServerSession, request: ua.CallParameters) -> ua.CallResponse:
        results = []
        for call in at_most(request.MethodsToCall, MAX_ITEMS):
            await asyncio.sleep(0)
            try:
                results.append(await self._call(session, call))
            except ServiceError as error:
                results.append(ua.CallMethodResult(status(error.code)))
            except Refused as refusal:
                session.last_refusal = str(refusal)
                results.append(ua.CallMethodResult(status(REFUSALS[refusal.reason])))
        return ua.CallResponse(Results=results)

    async def _call(
        self, session: ServerSession, call: ua.CallMethodRequest
    ) -> ua.CallMethodResult:
        method, arguments = self._methods.get(call.MethodId), call.InputArguments or []
        if method is None or method.owner not in (None, call.ObjectId):
            is_known = call.ObjectId in self._nodes.space
            raise ServiceError(
                StatusCodes.BadMethodInvalid if is_known else StatusCodes.BadNodeIdUnknown
            )
        if method.inputs is not None and (unfit := _unfit(arguments, method.inputs)):
            return unfit
        result = method.run(session, call.ObjectId, *(argument.Value for argument in arguments))
        result = (await result if inspect.isawaitable(result) else result) or ua.CallMethodResult()
        result.InputArgumentResults = [status()] * len(arguments)
        return result


def _unfit(
    arguments: Sequence[ua.Variant], kinds: Sequence[ua.VariantType]
) -> ua.CallMethodResult | None:
    if len(arguments) < len(kinds):
        raise ServiceError(StatusCodes.BadArgumentsMissing)
    if len(arguments) > len(kinds):
        raise ServiceError(StatusCodes.BadTooManyArguments)
    fits = [a.VariantType == k and not a.is_array for a, k in zip(arguments, kinds, strict=True)]
    each = [status(StatusCodes.Good if fit else StatusCodes.BadTypeMismatch) for fit in fits]
    return None if all(fits) else ua.CallMethodResult(status(StatusCodes.BadInvalidArgument), each)


async def add_autotune(server: Server, methods: Methods, autotuner: Autotuner) -> None:
    system = server.get_node(node_id("system"))
    owner = await system.add_object(node_id(AUTOTUNE), f"{NAMESPACE}:autotune")
    for action in ("status", *ACTIONS):
        inputs = [_text("loop", "the name of a pid block")]
        if action == "start":
            inputs.append(_text("options", "a JSON object, or empty for the defaults"))
        node, name = node_id(f"{AUTOTUNE}.{action}"), ua.QualifiedName(action, ua.UInt16(NAMESPACE))
        await owner.add_method(node, name, None, inputs, [_text("status", "JSON")])
        access: Access = "read" if action == "status" else "engineer"
        methods.add(node, Method(partial(_autotune, autotuner, action), None, access=access))


def _text(name: str, description: str) -> ua.Argument:
    string = ua.NodeId(ua.Int32(ua.ObjectIds.String))
    return ua.Argument(ua.String(name), string, ua.Int32(-1), [], ua.LocalizedText(description))


async def _autotune(
    autotuner: Autotuner, action: str, session: ServerSession, _: ua.NodeId, *arguments: Any
) -> ua.CallMethodResult:
    texts, code = [argument or "" for argument in arguments], 0
    try:
        if not 0 < len(texts) <= 2 or not all(isinstance(text, str) for text in texts):
            raise Refused("type", "give the loop's name as text, and options as JSON text")
        if action != "status":
            await autotuner.act(action, texts[0], _options(texts[1:]), session.person)
        answer = autotuner.status(texts[0])
    except Refused as refusal:
        answer, code = {"error": str(refusal)}, REFUSALS[refusal.reason]
    output = ua.Variant(json.dumps(finite(answer)))
    return ua.CallMethodResult(status(code), OutputArguments=[output])


def _options(texts: list[str]) -> object:
    try:
        return json.loads(texts[0][:2000]) if texts and texts[0] else {}
    except (ValueError, RecursionError):
        raise Refused("type", "the options are not JSON") from None
