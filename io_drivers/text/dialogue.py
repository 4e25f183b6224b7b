"""Pairs requests with answers, although nothing in a line says which request it answers."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence

from controller.driver import DeviceError
from io_drivers.text.lines import Lines
from io_drivers.text.settings import TextSettings

Test = Callable[[str], object]
"""True for a line that could be the answer."""

_SHORTEST_TIMEOUT = 0.25  # for a line that may or may not come
_MOST_ROUNDS = 4
_LINES_KEPT = 200


class Dialogue:
    """One request at a time. After a missed or a spare answer, `is_in_step` is false.

    Then the next line may belong to an earlier request, and `get_in_step` must come first. This
    outlasts a connection, since a serial device does not notice one.
    """

    def __init__(
        self, settings: TextSettings, on_line: Callable[[str], None], on_spare: Callable[[], None]
    ) -> None:
        self._settings, self._on_line = settings, on_line
        self._lines: Lines | None = None
        self._heard: deque[str] = deque(maxlen=_LINES_KEPT)  # since the last request
        self._sent_at = self._slowest = 0.0
        self._answered: Test | None = None  # the test that the last answer passed
        self._remarks: dict[str, int] = {}  # by output: the lines that follow its command
        self._erratic: set[str] = set()  # outputs whose command is only sometimes remarked on
        self._is_proven = False  # a round has been seen to leave no answer over
        self._on_spare = on_spare
        self.is_in_step = True
        self.last_line = ""
        self.heard_at = -math.inf

    @property
    def lines(self) -> Lines:
        if self._lines is None:
            raise DeviceError("not connected")
        return self._lines

    async def open(self) -> None:
        self._lines, self._answered = Lines(self._settings, self._hear), None
        self._is_proven = False  # a serial server passes on replies to the last connection
        await self._lines.open()

    async def close(self) -> None:
        lines, self._lines = self._lines, None
        if lines:
            await lines.close()

    async def send(self, *commands: str) -> None:
        for command in commands:
            await self.lines.wait_to_send()
            self._heard.clear()
            self._sent_at, self._answered = time.monotonic(), None
            self.lines.send(command)

    async def tell(self, output: str, command: str) -> None:
        """Send a command that needs no answer, and let pass what the device says to it anyway.

        A sketch may print the value that it took, which would pass for the next reading.
        """
        answered, expected = self._answered, self._remarks.get(output)
        await self.send(command)
        if expected is None or output in self._erratic:
            await self._linger()
            self._remarks[output] = len(self._heard)
        elif not await self._until(lambda: len(self._heard) >= expected):
            self._erratic.add(output)
            self.is_in_step = False
        self._answered = answered

    async def ask(self, requests: Sequence[str], test: Test, is_final: bool = True) -> str | None:
        """The first line that passes the test, or None. `is_final`: no second one is to come."""
        await self.send(*requests)
        if not await self._until(lambda: any(map(test, self._heard))):
            self.is_in_step = False
            return None
        self._slowest = max(self._slowest, time.monotonic() - self._sent_at)
        first, *spare = filter(test, self._heard)
        if is_final:
            self._answered = test
            if spare:
                self._note_spare()
        return first

    async def can_be_believed(self) -> bool:
        """Whether the last round of answers was in step. Had it slipped, one more would follow."""
        if not self._is_proven and self.is_in_step:
            await self._linger()
        self._is_proven = self.is_in_step
        return self._is_proven

    async def get_in_step(self, requests: Sequence[str], test: Test) -> None:
        """A device answers in order: once it has answered this and gone quiet, none is pending."""
        await self.send(*requests)
        if not await self._until(lambda: self._heard):
            raise self.silence(requests[-1])
        for _ in range(_MOST_ROUNDS):
            self._heard.clear()
            await self.pause(self._settings.timeout)
            if not any(map(test, self._heard)):
                self.is_in_step, self._is_proven = True, False
                return
        raise DeviceError('the device sends values unasked. Follow it with mode = "stream"')

    async def pause(self, seconds: float) -> None:
        await self.lines.until(lambda: False, seconds)

    def instead(self) -> str:
        """What came in place of an answer."""
        return f"it sent {self._heard[-1][:60]!r}" if self._heard else "it sent no line"

    def silence(self, request: str) -> DeviceError:
        settings = self._settings
        return DeviceError(
            f"no answer to {request[:40]!r} from {settings.port} within {settings.timeout:g} s. "
            f"Check the address, line_end{'' if settings.is_tcp else ' and baud'}"
        )

    async def _until(self, condition: Callable[[], object]) -> bool:
        return await self.lines.until(condition, self._settings.timeout)

    async def _linger(self) -> None:
        await self.pause(min(self._settings.timeout, max(_SHORTEST_TIMEOUT, 3 * self._slowest)))

    def _note_spare(self) -> None:
        self.is_in_step = False
        self._remarks.clear()
        self._on_spare()

    def _hear(self, line: str, began_at: float) -> None:
        self.last_line, self.heard_at = line, time.monotonic()
        self._on_line(line)
        if self._answered and self._answered(line):
            self._note_spare()
        if began_at >= self._sent_at:
            self._heard.append(line)
