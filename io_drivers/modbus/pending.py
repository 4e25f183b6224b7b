"""Which request a serial reply answers. It does not say, but a unit answers in order."""

from collections import deque

from io_drivers.modbus.messages import Request, read_request

_MOST_REMEMBERED = 12


class PendingRequests:
    """The requests that one unit may still answer, oldest first."""

    def __init__(self) -> None:
        self._requests: deque[Request] = deque(maxlen=_MOST_REMEMBERED)

    def add(self, request: Request) -> None:
        self._requests.append(request)

    def forget(self) -> None:
        self._requests.clear()

    def could_answer(self, request: Request) -> bool:
        """True if a late reply would pass for the answer to this request."""
        return any(each.reply_head == request.reply_head for each in self._requests)

    def settle(self, request: Request, reply: bytes) -> bool:
        """Strike off the oldest request that the reply fits, and all before it.

        True if the reply holds for `request`: it can answer no other, or all that the unit
        may still carry out is the same write.
        """
        pending = self._requests
        fitting = [at for at, each in enumerate(pending) if each.pdu == reply] or [
            at for at, each in enumerate(pending) if each.is_answered_by(reply)
        ]
        oldest = [pending.popleft() for _ in range(fitting[0] + 1)][-1]
        return not pending or (not request.is_read and {oldest, *pending} == {request})


def marker_for(request: Request) -> Request:
    """A read whose reply is unlike this request's. Once it is answered, nothing older can be."""
    reads = (read_request(request.table, request.start, count) for count in (1, 2, 9))
    return next(read for read in reads if read.reply_head != request.reply_head)
