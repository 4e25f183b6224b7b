"""A device that speaks lines of text: it is asked for each value, or sends them by itself."""

import math
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from functools import partial
from typing import Any, TypeVar

from controller.driver import Device, DeviceError, Driver
from io_drivers.pins import no_watchdog_warning, refuse_watchdog
from io_drivers.serial_board import SerialBoard
from io_drivers.text.addresses import Command, command_of, sources_of
from io_drivers.text.dialogue import Dialogue
from io_drivers.text.numbers import Number, NumberReader, UnitKeeper
from io_drivers.text.settings import TextSettings

T = TypeVar("T")

_REFUSAL = re.compile(r"\W*(err|nak\b|nack\b|fail|invalid|unknown)|\?", re.I)
_READBACK_SHARE = 0.002  # of an output's span: an instrument rounds to its own steps
_REST_IN_TIMEOUTS = 10  # for a query that keeps failing, as each try holds up the others


class TextDevice(Driver[TextSettings]):
    """Keeps the latest value of each input with its time, and gives out none that is too old."""

    Settings = TextSettings
    emulator_class = "plant_emulator.devices.text:TextEmulator"

    def __init__(self, device: Device[TextSettings]) -> None:
        super().__init__(device)
        refuse_watchdog(device)
        settings = self.settings
        self._is_stream = settings.mode == "stream"
        self._sources = sources_of(device.inputs, self._is_stream)
        self._commands = [command_of(tag) for tag in device.outputs]
        self._queries: dict[str, list[str]] = {}  # the inputs that each one serves
        for name, source in self._sources.items():
            self._queries.setdefault(source.query, []).append(name)
        units = frozenset(tag.settings.unit for tag in (*device.inputs, *device.outputs))
        self._reader = NumberReader(settings.decimal, units)
        self._units = {
            tag.name: UnitKeeper("" if tag.settings.is_scaled else tag.settings.unit)
            for tag in device.inputs
        }
        self._longest_age = settings.stale_after or max(
            1.0, 2 * settings.timeout, 3 * max(device.period, settings.poll_period or 0.0)
        )
        self._dialogue = Dialogue(settings, self._follow, self._distrust)
        self._latest: dict[str, tuple[float, float]] = {}
        self._misses: Counter[str] = Counter()
        self._missed_at: dict[str, float] = {}
        self._connected_at = 0.0
        self._was_reopened = False  # since the last write

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        SerialBoard.check_together(devices)  # one device to a port

    def warnings(self) -> list[str]:
        return no_watchdog_warning(self.device, f"device {self.device.name}") + [
            f"output {tag.name} expects no answer, so nothing proves that the device takes its "
            'safe value. If it can answer, add that to the address, as in "-> OK" or "-> {}"'
            for tag, command in zip(self.device.outputs, self._commands, strict=True)
            if not command.is_answered and tag.location[0] == "outputs"
        ]

    async def connect(self) -> None:
        settings, dialogue = self.settings, self._dialogue
        self._latest.clear()
        await dialogue.open()
        await dialogue.lines.until(lambda: self._latest, settings.settling_time)
        for command in settings.setup:
            await dialogue.tell(command, command)
        self._connected_at = time.monotonic()

    async def read(self) -> Sequence[float]:
        return await self._reopening(self._read)

    async def write(self, values: Sequence[float]) -> Collection[str]:
        return await self.write_only(values, range(len(values)))

    async def write_only(self, values: Sequence[float], wanted: Collection[int]) -> Collection[str]:
        return await self._reopening(lambda: self._write(values, wanted))

    async def confirm(self) -> None:
        """A command without an answer counts if the device is heard after it. No more is known."""
        dialogue = self._dialogue
        if all(command.is_answered for command in self._commands):
            return
        await dialogue.lines.wait_to_send()  # closing the port would drop what has not left
        sent_at = time.monotonic()
        if self._is_stream and self._sources:
            if not await dialogue.lines.until(lambda: self._newest() > sent_at, self._longest_age):
                raise DeviceError("the safe values were sent, but the stream has stopped")
        elif self._sources:
            if not dialogue.is_in_step:
                await self._get_in_step()
            query = self._best_query()
            if await dialogue.ask([query], partial(self._answers, query)) is None:
                raise dialogue.silence(query)
        elif not any(command.is_answered for command in self._commands):
            raise DeviceError("the safe values were sent, but this device has no way to answer")

    async def disconnect(self) -> None:
        await self._dialogue.close()

    async def _reopening(self, request: Callable[[], Awaitable[T]]) -> T:
        """An instrument or a serial server may close an idle connection, or restart."""
        try:
            return await request()
        except DeviceError as error:
            # A serial port takes its reset time to open, and a stop opens the link itself.
            if self.stopping or not (self.settings.is_tcp and self._dialogue.lines.failure):
                raise
            try:
                await self.disconnect()
                await self.connect()
            except DeviceError:
                raise error from None
        self._was_reopened = True
        return await request()

    async def _read(self) -> Sequence[float]:
        if self._is_stream:
            await self._watch_stream()
        elif self._dialogue.is_in_step:
            await self._ask_all()
        else:
            await self._get_in_step()  # and no more, since a write may be waiting
        return [self._value(name) for name in self._sources]

    async def _write(self, values: Sequence[float], wanted: Collection[int]) -> Collection[str]:
        if self._was_reopened:  # the device may have lost its values
            wanted, self._was_reopened = range(len(values)), False
        dialogue, decimal = self._dialogue, self.settings.decimal
        texts = {i: self._commands[i].text(values[i], decimal) for i in sorted(wanted)}
        answered = [index for index in texts if self._commands[index].is_answered]
        for index in texts:
            if index not in answered:
                await self._tell(index, texts[index])
        # Every value goes out before any wait for quiet, and again when answers can be believed.
        for place, index in enumerate(answered):
            if not dialogue.is_in_step:
                await dialogue.send(*(texts[later] for later in answered[place:]))
                await self._get_in_step(index, texts[index])
            await self._write_answered(index, texts[index], values[index])
        names = (self.device.outputs[index].name for index in answered)
        return [name for name in names if name in self.problems]

    def _follow(self, line: str) -> None:
        if self._is_stream:
            for name, source in self._sources.items():
                if number := source.find(line, self._reader):
                    self._keep(name, number)

    def _distrust(self) -> None:
        for name in self._sources:
            self._fail(name, "the device sent more answers than it was asked for")

    async def _watch_stream(self) -> None:
        dialogue = self._dialogue
        dialogue.lines.check()
        # Just after connecting, wait for every label: `probe` reads only once.
        timeout = self._connected_at + self.settings.timeout - time.monotonic()
        if timeout > 0:
            await dialogue.lines.until(lambda: len(self._latest) == len(self._sources), timeout)
        if time.monotonic() - max(dialogue.heard_at, self._connected_at) > self._longest_age:
            hint = "baud and line_end" if dialogue.lines.heard_bytes else "baud and reset_time"
            raise DeviceError(
                f"no line from {self.settings.port} for {self._longest_age:g} s. "
                + ("If it is that slow, raise stale_after" if self._latest else f"Check {hint}")
            )

    async def _ask_all(self) -> None:
        rest = _REST_IN_TIMEOUTS * self.settings.timeout
        answers: dict[str, str] = {}
        # A query that fails ends the round, so those that do come last.
        for query in sorted(self._queries, key=self._misses.__getitem__):
            keeps_failing = self._misses[query] > 1
            if answers and keeps_failing and time.monotonic() - self._missed_at[query] < rest:
                continue
            if not self._dialogue.is_in_step:
                return
            line = await self._dialogue.ask([query], partial(self._answers, query))
            if line is None:
                self._miss(query)
                break
            answers[query], self._misses[query] = line, 0
        else:
            if not await self._dialogue.can_be_believed():
                return
        for query, line in answers.items():
            for name in self._queries[query]:
                if number := self._sources[name].find(line, self._reader):
                    self._keep(name, number)
                else:
                    self._fail(name, f"no {self._sources[name]} in {line[:60]!r}")

    def _miss(self, query: str) -> None:
        self._misses[query] += 1
        self._missed_at[query] = time.monotonic()
        for name in self._queries[query]:
            self._fail(name, f"{query!r} gave no {self._sources[name]}: {self._dialogue.instead()}")

    async def _get_in_step(self, output: int | None = None, text: str = "") -> None:
        """With a query if there is one, since that moves nothing."""
        if self._sources and not self._is_stream:
            query = self._best_query()
            try:
                await self._dialogue.get_in_step([query], partial(self._answers, query))
            except DeviceError:
                self._miss(query)
                if output is None:
                    raise
            else:
                return
        assert output is not None
        command = self._commands[output]
        await self._dialogue.get_in_step(
            _requests(command, text),
            lambda line: not self._is_stream and self._is_reply(command, line),
        )

    async def _tell(self, index: int, text: str) -> None:
        if self._is_stream or not (self._sources or any(c.is_answered for c in self._commands)):
            await self._dialogue.send(text)
        else:
            await self._dialogue.tell(self.device.outputs[index].name, text)

    async def _write_answered(self, index: int, text: str, value: float) -> None:
        tag, command, dialogue = self.device.outputs[index], self._commands[index], self._dialogue
        ends = tag.settings.raw_range or tag.settings.range or (0.0, value)
        margin = _READBACK_SHARE * abs(ends[1] - ends[0])

        def shows_it(line: str) -> bool:
            if not command.readback:
                return self._is_reply(command, line)
            taken = command.readback.find(line, self._reader)
            sent = float(command.number(value))
            return bool(taken and abs(taken.value - sent) <= max(margin, 0.999 * taken.last_digit))

        # In a stream, lines with the old value come first. An answer with another one is final.
        is_answer = shows_it if self._is_stream else partial(self._is_reply, command)

        def test(line: str) -> bool:
            return is_answer(line) or (not self._is_stream and bool(_REFUSAL.match(line)))

        line = await dialogue.ask(_requests(command, text), test, is_final=not self._is_stream)
        if line is not None and shows_it(line):
            self.problems.pop(tag.name, None)
        else:
            self.problems[tag.name] = f"the device did not confirm {text!r}: {dialogue.instead()}"

    def _is_reply(self, command: Command, line: str) -> bool:
        if command.readback:
            return command.readback.find(line, self._reader) is not None
        return line.lower() == command.word.lower()

    def _answers(self, query: str, line: str) -> bool:
        return any(self._sources[name].find(line, self._reader) for name in self._queries[query])

    def _best_query(self) -> str:
        return min(self._queries, key=self._misses.__getitem__)

    def _newest(self) -> float:
        return max((at for _, at in self._latest.values()), default=-math.inf)

    def _keep(self, name: str, number: Number) -> None:
        try:
            value = self._units[name].value_of(number)
            if math.isnan(value):
                raise ValueError("the device says that it has no value")
        except ValueError as error:
            self._fail(name, str(error))
        else:
            self._latest[name] = value, time.monotonic()
            self.problems.pop(name, None)

    def _fail(self, name: str, problem: str) -> None:
        self._latest[name] = math.nan, time.monotonic()
        self.problems.setdefault(name, problem)  # the first stays, or the log would get each line

    def _value(self, name: str) -> float:
        value, at = self._latest.get(name, (math.nan, -math.inf))
        if time.monotonic() - at <= self._longest_age:
            return value
        if self._is_stream:
            last = self._dialogue.last_line
            sample = f"lines such as {last[:60]!r}" if last else "silence"
            self.problems.setdefault(name, f"no {self._sources[name]} comes, only {sample}")
        return math.nan


def _requests(command: Command, text: str) -> list[str]:
    return [text, command.query] if command.query else [text]
