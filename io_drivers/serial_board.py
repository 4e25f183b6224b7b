"""What drivers for a microcontroller on a serial port share."""

import time
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import Any, ClassVar, TypeVar

from controller.driver import Device, DeviceError, Driver
from controller.errors import SettingsError
from controller.settings import Duration
from io_drivers.serial_line import SerialLine, SerialSettings


class BoardSettings(SerialSettings):
    reset_time: Duration = 4.0  # the longest a board may take to start once its port is opened


B = TypeVar("B", bound=BoardSettings)
T = TypeVar("T")


class SerialBoard(Driver[B]):
    """Opens the port, waits out the reset that this causes, and checks who answers."""

    FIRMWARE: ClassVar[str]
    _line: SerialLine | None = None

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        if len(devices) > 1:
            raise SettingsError(
                ("devices", devices[1].name, "port"),
                f'device "{devices[0].name}" has this port too. Put all its tags on one device',
            )

    @property
    def line(self) -> SerialLine:
        if self._line is None:
            raise DeviceError("not connected")
        return self._line

    @abstractmethod
    async def greet(self, deadline: float) -> bool:
        """Ask the board who it is. True if it is the expected firmware, False on silence."""

    @abstractmethod
    async def read_board(self) -> Sequence[float]:
        """`read`, on a line that was open when last used."""

    @abstractmethod
    async def write_board(self, values: Sequence[float]) -> Collection[str]:
        """`write`, likewise."""

    async def read(self) -> Sequence[float]:
        return await self._reopening(self.read_board)

    async def write(self, values: Sequence[float]) -> Collection[str]:
        return await self._reopening(lambda: self.write_board(values))

    async def connect(self) -> None:
        settings = self.settings
        self._line = SerialLine(settings.port)
        await self._line.open(settings.baud)
        end = time.monotonic() + settings.reset_time + settings.timeout
        # Ever longer pauses: a steady stream of bytes keeps some boot loaders from ending.
        timeout = 0.2
        while not await self.greet(min(time.monotonic() + timeout, end)):
            if time.monotonic() >= end:
                heard = "only unreadable data" if self._line.received_at else "no answer"
                raise DeviceError(
                    f"{heard} from {settings.port}. Check that the board runs {self.FIRMWARE} "
                    f"and that its baud rate is {settings.baud}"
                )
            timeout = min(2 * timeout, 1.2)

    async def disconnect(self) -> None:
        line, self._line = self._line, None
        if line:
            await line.close()

    def silence(self) -> DeviceError:
        return DeviceError(
            f"no valid answer from {self.settings.port} within {self.settings.timeout:g} s"
        )

    async def _reopening(self, request: Callable[[], Awaitable[T]]) -> T:
        """A serial server closes an idle connection, and a USB board that restarts its port."""
        try:
            return await request()
        except DeviceError as error:
            if not self.line.failure:
                raise
            try:
                await self.disconnect()
                await self.connect()
            except DeviceError:
                raise error from None
        return await request()
