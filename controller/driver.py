"""The one interface behind which every protocol sits."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

from controller.errors import Location, SettingsError
from controller.keys import DEFERRED
from controller.settings import PositiveDuration, Settings, Text
from controller.tags import OutputSettings, TagSettings

Section = Literal["inputs", "outputs"]


class DeviceError(Exception):
    """The device as a whole did not answer. All its tags go bad, and it is connected anew."""


class Offline(DeviceError):
    """The device is known to be away, although the link is up: as if there were no connection."""


async def uncancelled(closing: Awaitable[object]) -> None:
    """Let a cancellation wait for this, since a port that is half closed stays locked."""
    task = asyncio.ensure_future(closing)
    try:
        await asyncio.shield(task)
    finally:
        await task


class Tag(NamedTuple):
    """An input or output as its driver sees it."""

    name: str
    settings: TagSettings
    location: Location  # of its address in the file

    @property
    def is_written_on_change(self) -> bool:
        return isinstance(self.settings, OutputSettings) and self.settings.write == "on_change"

    def error(self, cause: str, key: str = "") -> SettingsError:
        """An error that points at this tag's address, or at another of its keys."""
        return SettingsError((*self.location[:-1], key) if key else self.location, cause)


class DeviceSettings(Settings):
    """The keys of every `[devices.X]`. A driver's own model adds to them."""

    RELOAD = "refused"
    TAG_KEYS: ClassVar[tuple[str, ...]] = ()  # that the driver reads, beside address and scaling

    driver: str
    description: Annotated[Text, DEFERRED] = ""
    timeout: PositiveDuration = 0.5
    poll_period: PositiveDuration | None = None
    stale_after: PositiveDuration | None = None
    heartbeat: Text | None = None  # an address that gets a new count with every write
    watchdog: PositiveDuration | None = None  # how long the device waits before it goes safe

    @property
    def has_quirks(self) -> bool:
        """Whether its emulator is to misbehave, so that `timeout` holds at any speed."""
        return False

    def link(self) -> Hashable:
        """Equal for devices of one driver that share a socket or a bus. None shares nothing."""
        return None

    def complete(self, tag: TagSettings, section: Section) -> dict[str, object]:
        """Keys that the address implies and the tag leaves out, such as `type` or `raw_range`."""
        return {}

    def heartbeat_tag(self) -> TagSettings:
        """A counter from 1 to 32767; with type bool it alternates between 0 and 1."""
        return TagSettings(address=self.heartbeat or "", type="uint16")


S = TypeVar("S", bound=DeviceSettings)


@dataclass(frozen=True)
class Device(Generic[S]):
    """A `[devices.X]` table with its tags. A heartbeat is the last output, "X.heartbeat"."""

    name: str
    settings: S
    inputs: tuple[Tag, ...]
    outputs: tuple[Tag, ...]
    period: float  # of the scan


class Driver(ABC, Generic[S]):
    """Moves raw numbers to and from one device. Scaling, quality and retries are not its job.

    Its methods run one at a time in the scan's event loop, so none may block. Each must end
    within about `settings.timeout` per request (`connect` may add a board's reset time).
    """

    Settings: ClassVar[type[DeviceSettings]] = DeviceSettings
    needs_every_write: ClassVar[bool] = False  # as when each one feeds the device's watchdog
    emulator_class: ClassVar[str] = ""  # "module:Class", imported only for an emulation
    follows_any_speed: ClassVar[bool] = False  # it only asks and is answered, and keeps no clock
    user_groups: ClassVar[tuple[str, ...]] = ()  # that a service needs, beside "dialout"
    stopping = False  # set at a stop: end what is under way soon, since the safe values wait
    is_busy = False  # set it while the device asks for a refused write to be sent again later

    def __init_subclass__(cls) -> None:
        """An inherited emulator might leave a subclass a way to the hardware."""
        super().__init_subclass__()
        cls.emulator_class = vars(cls).get("emulator_class", "")
        cls.follows_any_speed = vars(cls).get("follows_any_speed", False)

    def __init__(self, device: Device[S]) -> None:
        """Check the addresses (raise `tag.error(...)`). Touch nothing: `check` builds one too."""
        self.device = device
        self.settings = device.settings
        self.problems: dict[str, str] = {}  # by tag: why its last read or write failed
        for tag in device.outputs:
            if self.needs_every_write and tag.is_written_on_change:
                raise tag.error(
                    f"the watchdog of device {device.name} needs every write. Remove this key",
                    "write",
                )

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        """Raise `SettingsError` if the devices that share one link cannot."""

    @property
    def pending(self) -> Collection[str]:
        """The outputs whose last write is not confirmed yet, where that comes after `write`."""
        return ()

    def warnings(self) -> list[str]:
        """What `check` should tell the user about this device."""
        return []

    async def input_hints(self, index: int, raw: float) -> list[str]:
        """What `probe` should suggest about this reading. It may read, and must not write."""
        return []

    async def device_hints(self, has_answered: bool) -> list[str]:
        """The same about the device, after its inputs were read or a `DeviceError` came."""
        return []

    async def prepare(self) -> None:
        """Slow start-up that does not touch the device, so that `connect` is quick later."""

    @abstractmethod
    async def connect(self) -> None:
        """Open the link, or raise `DeviceError`. It must not move any output."""

    @abstractmethod
    async def read(self) -> Sequence[float]:
        """A raw value per input: NaN, with an entry in `problems`, where one alone failed."""

    @abstractmethod
    async def write(self, values: Sequence[float]) -> Collection[str]:
        """Write a raw value per output. Returns the names of those that the device refused."""

    async def write_only(self, values: Sequence[float], wanted: Collection[int]) -> Collection[str]:
        """Like `write`, but only the outputs at these indices need it. There may be none."""
        return await self.write(values) if wanted else ()

    async def confirm(self) -> None:
        """Called after the safe write. Raise `DeviceError` unless the device shows that it came."""

    @abstractmethod
    async def disconnect(self) -> None:
        """Close the link. Called after every failure, also of `connect`; it never raises."""

    async def release(self) -> None:
        """Undo `prepare`, for good."""
