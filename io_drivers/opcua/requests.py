"""Reads and writes, cut to the number of nodes that the server takes at once."""

import sys
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

Item = TypeVar("Item")
Result = TypeVar("Result")

_STATED_LIMITS = {
    "read": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    "monitor": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
}
_TOO_MUCH = (
    StatusCodes.BadTooManyOperations,
    StatusCodes.BadRequestTooLarge,
    StatusCodes.BadResponseTooLarge,
    StatusCodes.BadEncodingLimitsExceeded,
)


def attribute_of(
    node: ua.NodeId, attribute: AttributeIds = AttributeIds.Value, index_range: str | None = None
) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=attribute, IndexRange=index_range)


def content(value: ua.DataValue) -> object:
    return value.Value.Value if value.Value else None


class Requests:
    """Starts from the limits that the server states, and halves one that proves too high."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._limits = dict.fromkeys(_STATED_LIMITS, sys.maxsize)

    async def learn_limits(self) -> None:
        nodes = [ua.NodeId(ua.Int32(number)) for number in _STATED_LIMITS.values()]
        values = await self.read([attribute_of(node) for node in nodes])
        for service, limit in zip(_STATED_LIMITS, map(content, values), strict=True):
            if isinstance(limit, int) and limit > 0:
                self._limits[service] = limit

    async def read(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        return await self.in_batches(
            "read", items, lambda part: self.client.uaclient.read(_read_parameters(part))
        )

    async def write(self, items: Sequence[ua.WriteValue]) -> list[ua.StatusCode]:
        return await self.in_batches(
            "write", items, lambda part: self.client.uaclient.write(ua.WriteParameters(part))
        )

    async def in_batches(
        self,
        service: str,
        items: Sequence[Item],
        send: Callable[[list[Item]], Awaitable[Sequence[Result]]],
    ) -> list[Result]:
        results: list[Result] = []
        while part := list(items[len(results) :][: self._limits[service]]):
            try:
                answers = await send(part)
            except UaStatusCodeError as error:
                if error.code not in _TOO_MUCH or len(part) == 1:
                    raise
                self._limits[service] = len(part) // 2
                continue
            if len(answers) != len(part):
                raise ValueError(f"it gave {len(answers)} results for {len(part)} nodes")
            if len(part) > 1 and any(map(_is_one_too_many, answers)):
                self._limits[service] = len(part) // 2
            else:
                results += answers
        return results


def _read_parameters(items: list[ua.ReadValueId]) -> ua.ReadParameters:
    return ua.ReadParameters(NodesToRead=items)


def _is_one_too_many(answer: object) -> bool:
    """Some servers refuse only the nodes past their limit."""
    status = answer.StatusCode if isinstance(answer, ua.DataValue) else answer
    return isinstance(status, ua.StatusCode) and status.value == StatusCodes.BadTooManyOperations
