"""Status codes. A service refuses a request, or one item of it, by raising `ServiceError`."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

from asyncua import ua
from asyncua.common.utils import ServiceError as ServiceError
from asyncua.ua import StatusCodes

from controller.points import Reason

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_OPERATIONS = 10_000  # in one request, where a service has no lower limit

REFUSALS: dict[Reason, int] = {
    "unknown": StatusCodes.BadNodeIdUnknown,
    "read_only": StatusCodes.BadNotWritable,
    "type": StatusCodes.BadTypeMismatch,
    "range": StatusCodes.BadOutOfRange,
    "state": StatusCodes.BadInvalidState,
    "denied": StatusCodes.BadUserAccessDenied,
    "unavailable": StatusCodes.BadNoCommunication,
}


@cache
def status(code: int = StatusCodes.Good) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(code))


def is_bad(code: int) -> bool:
    return bool(code & StatusCodes.Bad)


def at_most(items: Sequence[Item] | None, most: int = MAX_OPERATIONS) -> Sequence[Item]:
    if items and len(items) > most:
        raise ServiceError(StatusCodes.BadTooManyOperations)
    return items or ()


def operations(items: Sequence[Item] | None) -> Sequence[Item]:
    if not items:
        raise ServiceError(StatusCodes.BadNothingToDo)
    return at_most(items)


def attempt(
    work: Callable[[Item], Result], item: Item, refused: Callable[[ua.StatusCode], Result]
) -> Result:
    """The result for one item, so that its refusal does not stop the others."""
    try:
        return work(item)
    except ServiceError as error:
        return refused(status(error.code))


def status_of_each(work: Callable[[Item], object], items: Sequence[Item]) -> list[ua.StatusCode]:
    def done(item: Item) -> ua.StatusCode:
        work(item)
        return status()

    return [attempt(done, item, lambda refusal: refusal) for item in items]
