"""The view services of Part 4: Browse in portions, and paths of names."""

import asyncio
import secrets

from asyncua import ua
from asyncua.server.address_space import AddressSpace
from asyncua.ua import StatusCodes

from softloop.gateway.opcua.adapter import Views
from softloop.gateway.opcua.sessions import ServerSession
from softloop.gateway.opcua.statuses import ServiceError, at_most, operations, status

MAX_CONTINUATIONS = 100  # of one session
_MOST_REFERENCES = 30_000  # in one response, which takes about a second to encode
_LONGEST_PATH = 32


class Browsing:
    def __init__(self, space: AddressSpace) -> None:
        self._space, self._views = space, Views(space)

    async def first(
        self, session: ServerSession, request: ua.BrowseParameters
    ) -> ua.BrowseResponse:
        if not request.View.ViewId.is_null():
            raise ServiceError(StatusCodes.BadViewIdUnknown)
        portions = _Portions(session)
        for description in at_most(request.NodesToBrowse):
            await asyncio.sleep(0)
            if code := self._unfit(description):
                portions.results.append(ua.BrowseResult(status(code)))
            else:
                found = self._views.browse_one(description).References
                portions.add(found, request.RequestedMaxReferencesPerNode)
        return ua.BrowseResponse(Results=portions.results)

    def next(
        self, session: ServerSession, request: ua.BrowseNextParameters
    ) -> ua.BrowseNextResponse:
        portions = _Portions(session)
        for rest in [
            session.unbrowsed.pop(p, None) for p in operations(request.ContinuationPoints)
        ]:
            if rest is None:
                invalid = status(StatusCodes.BadContinuationPointInvalid)
                portions.results.append(ua.BrowseResult(invalid))
            else:
                portions.add([] if request.ReleaseContinuationPoints else rest[0], rest[1])
        return ua.BrowseNextResponse(Parameters=ua.BrowseNextResult(portions.results))

    async def translate(
        self, _: ServerSession, request: ua.TranslateBrowsePathsToNodeIdsParameters
    ) -> ua.TranslateBrowsePathsToNodeIdsResponse:
        results, targets = [], 0
        for path in at_most(request.BrowsePaths):
            await asyncio.sleep(0)
            if not path.RelativePath.Elements:
                results.append(ua.BrowsePathResult(status(StatusCodes.BadNothingToDo)))
            elif len(path.RelativePath.Elements) > _LONGEST_PATH:
                results.append(ua.BrowsePathResult(status(StatusCodes.BadQueryTooComplex)))
            else:
                results.append(self._views.translate_one(path))
            if (targets := targets + len(results[-1].Targets)) > _MOST_REFERENCES:
                raise ServiceError(StatusCodes.BadResponseTooLarge)
        return ua.TranslateBrowsePathsToNodeIdsResponse(Results=results)

    def register(
        self, _: ServerSession, request: ua.RegisterNodesParameters
    ) -> ua.RegisterNodesResponse:
        """No other id would be faster, so each node keeps its own."""
        nodes = list(at_most(request.NodesToRegister))
        return ua.RegisterNodesResponse(Parameters=ua.RegisterNodesResult(nodes))

    def unregister(
        self, _: ServerSession, request: ua.UnregisterNodesParameters
    ) -> ua.UnregisterNodesResponse:
        at_most(request.NodesToUnregister)
        return ua.UnregisterNodesResponse()

    def _unfit(self, description: ua.BrowseDescription) -> int:
        kind = description.ReferenceTypeId
        if description.NodeId not in self._space:
            return StatusCodes.BadNodeIdUnknown
        if description.BrowseDirection == ua.BrowseDirection.Invalid:
            return StatusCodes.BadBrowseDirectionInvalid
        references = ua.NodeId(ua.Int32(ua.ObjectIds.References))
        is_known = kind.is_null() or kind == references or kind in self._views.subtypes(references)
        return StatusCodes.Good if is_known else StatusCodes.BadReferenceTypeIdInvalid


class _Portions:
    """The results of one request. What exceeds a limit waits behind a continuation point."""

    def __init__(self, session: ServerSession) -> None:
        self.results: list[ua.BrowseResult] = []
        self._unbrowsed = session.unbrowsed
        self._references_left, self._points_left = _MOST_REFERENCES, MAX_CONTINUATIONS

    def add(self, references: list[ua.ReferenceDescription], most: int) -> None:
        count = min(most or self._references_left, self._references_left)
        result = ua.BrowseResult(References=references[:count])
        if len(references) > count and not self._points_left:
            result = ua.BrowseResult(status(StatusCodes.BadNoContinuationPoints))
        elif len(references) > count:
            self._points_left -= 1
            if len(self._unbrowsed) >= MAX_CONTINUATIONS:
                del self._unbrowsed[next(iter(self._unbrowsed))]
            result.ContinuationPoint = point = ua.ByteString(secrets.token_bytes(8))
            self._unbrowsed[point] = references[count:], most
        self._references_left -= len(result.References)
        self.results.append(result)
