"""Sends clients' writes through the hub's checks before anything is stored, and bounds reads."""

from collections import OrderedDict
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import UserRole
from asyncua.server.address_space import AddressSpace, AttributeService

from controller.points import Reason
from softloop.gateway.hub import Hub
from softloop.gateway.opcua.sessions import current_user
from softloop.gateway.opcua.tree import path_of

MAX_READS = 10_000

STATUS: dict[Reason, int] = {
    "unknown": ua.StatusCodes.BadNodeIdUnknown,
    "read_only": ua.StatusCodes.BadNotWritable,
    "type": ua.StatusCodes.BadTypeMismatch,
    "range": ua.StatusCodes.BadOutOfRange,
    "state": ua.StatusCodes.BadInvalidState,
    "denied": ua.StatusCodes.BadUserAccessDenied,
    "unavailable": ua.StatusCodes.BadNoCommunication,
}


class CheckedWrites(AttributeService):
    def __init__(self, space: AddressSpace, hub: Hub) -> None:
        super().__init__(space)
        self._hub = hub
        self._refusals: OrderedDict[int, str] = OrderedDict()

    def last_refusal(self, *_: object) -> ua.DataValue:
        """A status code cannot say why, so each session can read the reason for its last one."""
        return ua.DataValue(ua.Variant(self._refusals.get(id(current_user()), "")))

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        if len(params.NodesToRead) > MAX_READS:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return super().read(params)

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        if user is None or user.role == UserRole.Admin:  # the server's own; no client is Admin
            return await super().write(params)
        writer = current_user()
        if writer is None:
            return [ua.StatusCode(ua.UInt32(STATUS["denied"]))] * len(params.NodesToWrite)
        codes = [self._unfit(item) for item in params.NodesToWrite]
        fit = {index: item for index, item in enumerate(params.NodesToWrite) if not codes[index]}
        items = [(str(item.NodeId.Identifier), _plain(item.Value)) for item in fit.values()]
        refusals = await self._hub.write(items, writer)
        for index, refusal in zip(fit, refusals, strict=True):
            codes[index] = STATUS[refusal.reason] if refusal else 0
        self._refusals.pop(id(writer), None)
        self._refusals[id(writer)] = "\n".join(str(refusal) for refusal in refusals if refusal)[
            :4000
        ]
        if len(self._refusals) > 100:
            self._refusals.popitem(last=False)
        return [ua.StatusCode(ua.UInt32(code)) for code in codes]

    def _unfit(self, item: ua.WriteValue) -> int:
        """The status for an item that does not even name a value and a path, else 0."""
        if item.NodeId not in self._aspace:
            return STATUS["unknown"]
        if (
            item.AttributeId != ua.AttributeIds.Value
            or path_of(item.NodeId) not in self._hub.points
        ):
            return STATUS["read_only"]
        status = item.Value.StatusCode
        if item.IndexRange or (status is not None and not status.is_good()):
            return ua.StatusCodes.BadWriteNotSupported
        return 0


def _plain(value: ua.DataValue) -> object:
    return value.Value.Value if value.Value is not None else None
