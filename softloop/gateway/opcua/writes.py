"""Sends clients' writes through the hub's checks. Nothing is stored here."""

from asyncua import ua
from asyncua.server.address_space import AddressSpace

from softloop.gateway.hub import Hub
from softloop.gateway.opcua.sessions import ServerSession
from softloop.gateway.opcua.statuses import REFUSALS, at_most, status
from softloop.gateway.opcua.tree import path_of


class CheckedWrites:
    def __init__(self, space: AddressSpace, hub: Hub) -> None:
        self._space, self._hub = space, hub

    async def write(self, session: ServerSession, request: ua.WriteParameters) -> ua.WriteResponse:
        wanted = at_most(request.NodesToWrite)
        codes = [self._unfit(item) for item in wanted]
        fit = {index: item for index, item in enumerate(wanted) if not codes[index]}
        items = [(str(item.NodeId.Identifier), _plain(item.Value)) for item in fit.values()]
        refusals = await self._hub.write(items, session.person)
        for index, refusal in zip(fit, refusals, strict=True):
            codes[index] = REFUSALS[refusal.reason] if refusal else 0
        session.last_refusal = "\n".join(str(refusal) for refusal in refusals if refusal)[:4000]
        return ua.WriteResponse(Results=[status(code) for code in codes])

    def _unfit(self, item: ua.WriteValue) -> int:
        """The status for an item that does not even name a value and a path, else 0."""
        if item.NodeId not in self._space:
            return REFUSALS["unknown"]
        if (
            item.AttributeId != ua.AttributeIds.Value
            or path_of(item.NodeId) not in self._hub.points
        ):
            return REFUSALS["read_only"]
        quality = item.Value.StatusCode
        if item.IndexRange or (quality is not None and not quality.is_good()):
            return ua.StatusCodes.BadWriteNotSupported
        return 0


def _plain(value: ua.DataValue) -> object:
    return value.Value.Value if value.Value is not None else None
