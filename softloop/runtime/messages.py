"""Every message between softloop's processes, and who may send it to whom.

A message holds plain values only. It travels as a tuple that starts with its name in lower case.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeAlias, TypedDict, TypeVar

from controller.checkpoint import After, unpack
from controller.points import Reason, Value
from controller.tag_alarm_texts import AlarmTexts
from softloop.runtime.channel import Channel, Message, encode
from softloop.storage.retained import Retained, Serial

Redirects = dict[str, dict[str, object]]
"""By device, the keys that lead its driver to the emulator."""
Document = dict[str, Any]
"""A retained state, as in its file."""

# Between the supervisor and any child


class Invitation(NamedTuple):
    """On a child's standard input, before the message that starts it."""

    port: int
    token: str
    supervisor_pid: int
    file: str
    folder: str
    emulated: bool
    speed: float | None = None
    origin: float = 0.0  # at a speed, the date that the plant's time counts from


class Join(NamedTuple):
    role: str


class Running(NamedTuple):
    port: int = 0  # where it publishes


class Alive(NamedTuple):
    pass


class Log(NamedTuple):
    level: int
    text: str


class Fatal(NamedTuple):
    is_bad_input: bool
    text: str


class Stop(NamedTuple):
    pass


# Between the supervisor and the scan


class StartScan(NamedTuple):
    first_text: str  # holds for the keys that wait for a restart
    text: str
    code: dict[str, bytes]  # by path, the users' code that was running
    redirects: Redirects
    restarts: int
    elapsed: float
    generation: int  # see `Retained.serial`
    retained: Document | None
    after: After
    is_stale: bool  # the retained state may lack a trip
    until: float | None = None  # at a speed, the plant's time at which it says `Finished`


class Built(NamedTuple):
    """The program stands. The scan touches no device until it hears `Proceed`."""

    code: dict[str, bytes]


class Proceed(NamedTuple):
    pass


class Statistics(NamedTuple):
    scans: int = 0
    missed: int = 0
    histogram: dict[int, int] = {}  # noqa: RUF012
    worst: float = 0.0
    realtime: bool = False


class Saved(NamedTuple):
    """A capture of the scan's state."""

    header: Document  # without tuning and parts
    packed: bytes
    due: Serial  # of the latest capture that must reach the disk, so a lost message loses no write

    @property
    def serial(self) -> Serial:
        serial: Serial = self.header["serial"]
        return serial

    def retained(self) -> Retained:
        return replace(Retained.from_document(self.header), checkpoint=unpack(self.packed))


class Clock(NamedTuple):
    """Where the emulator takes `Advance`."""

    port: int


class Finished(NamedTuple):
    pass


class Swap(NamedTuple):
    text: str


class Swapped(NamedTuple):
    code: dict[str, bytes]
    notes: list[str]
    waiting: list[str]  # edited modules, which Python does not import twice


class NotSwapped(NamedTuple):
    is_bad_input: bool
    cause: str


class Stopped(NamedTuple):
    """The scan has written the safe values, where it could."""

    unsafe: list[str]
    absent: list[str]  # devices that this scan never reached


# Between the supervisor and the emulator


class StartEmulator(NamedTuple):
    text: str
    scratch: str
    redirects: Redirects
    is_watched: bool = False  # a test wants a frame for each scan


class Redirected(NamedTuple):
    redirects: Redirects
    clock_port: int = 0


class PlayScenario(NamedTuple):
    elapsed: float


# Between the scan and the emulator, at a speed


class Advance(NamedTuple):
    """The plant's time: as the scan wants it, and in the answer as it is."""

    time: float


# Between the supervisor and the gateway


class StartGateway(NamedTuple):
    text: str
    run: float  # when it began
    web_port: int
    shows_table: bool
    sources: dict[str, int]


class Source(NamedTuple):
    name: str  # "scan" or "plant"
    port: int


class Serving(NamedTuple):
    pass


class Table(NamedTuple):
    rows: list[list[str]]


class ReloadRecord(NamedTuple):
    """Sent to each new gateway until one answers `Recorded`."""

    number: int
    time: float
    who: str
    refusal: str
    changes: list[str]
    waiting: list[str]

    @property
    def summary(self) -> str:
        if self.refusal:
            return f"refused: {self.refusal}"
        waiting = [f"waiting for a restart: {', '.join(self.waiting)}"] if self.waiting else []
        return "; ".join([*self.changes, *waiting]) or "nothing changed"


class Recorded(NamedTuple):
    number: int


# To the process that tries an edited file's code


class StartTrial(NamedTuple):
    text: str


# Between `softloop reload` and the supervisor


class Reload(NamedTuple):
    who: str = "softloop reload"


class Reloaded(NamedTuple):
    status: int
    lines: list[str]


# Between the scan or the emulator, and the gateway


class Details(TypedDict, total=False):
    """What the scan says about its program."""

    text: str
    file_tuning: dict[str, Value]
    scan: str  # tells the history whether a frame continues the last one
    pid: int


class Hello(NamedTuple):
    """First, and after each reload."""

    details: Details
    points: list[tuple[tuple[Any, ...], int, int]]  # a `Point`'s fields, and its `Slots`


class Published(NamedTuple):
    """One frame. The scan may leave out the settings, which have then not changed."""

    number: int
    time: float
    dt: float  # 0 if no step was taken
    snapshot: bytes
    changes: list[tuple[str, Value | None, object, str]]  # path, old, new, who
    saved: tuple[Any, ...] | None  # the fields of a `Saved`, with the state after this frame
    alarm_texts: AlarmTexts | None  # if they have changed


class Stopping(NamedTuple):
    """The scan lives, but renews no value any more."""


class Write(NamedTuple):
    request: int
    expiry: float
    who: str
    items: list[tuple[str, object]]


class Hurry(NamedTuple):
    """Someone reads the values: send frames promptly for the next seconds."""


class Done(NamedTuple):
    """Follows the frame that shows the writes."""

    request: int
    refusals: list[tuple[Reason, str] | None]


Sent = TypeVar("Sent", bound=Message)
Received = TypeVar("Received", bound=Message)
Start = TypeVar("Start", bound=Message)
Order = TypeVar("Order", bound=Message)
Report = TypeVar("Report", bound=Message)


@dataclass(frozen=True)
class Role(Generic[Start, Order, Report]):
    """A kind of child: what starts it, and what it hears and says besides the common messages."""

    name: str
    module: str


CommonReport: TypeAlias = Running | Alive | Log | Fatal
ToScan: TypeAlias = Proceed | Swap | Clock | Serving
FromScan: TypeAlias = Built | Statistics | Saved | Swapped | NotSwapped | Stopped | Finished
ToGateway: TypeAlias = Source | Alive | ReloadRecord
FromGateway: TypeAlias = Serving | Table | Saved | Recorded
ToPublisher: TypeAlias = Write | Hurry
FromPublisher: TypeAlias = Hello | Published | Done | Alive | Stopping | Stopped

SCAN = Role[StartScan, ToScan, FromScan]("scan", "softloop.runtime.scan_process")
GATEWAY = Role[StartGateway, ToGateway, FromGateway]("gateway", "softloop.gateway.process")
EMULATOR = Role[StartEmulator, PlayScenario, Redirected]("emulator", "softloop.runtime.emulation")
TRIAL = Role[StartTrial, Stop, Alive]("trial", "softloop.runtime.trial")

_NAMES: dict[type, str] = {
    kind: name.lower()
    for name, kind in dict(globals()).items()
    if isinstance(kind, type) and issubclass(kind, tuple)
} | {Published: "frame"}
_KINDS = {name: kind for kind, name in _NAMES.items()}


def named(message: Message) -> Message:
    return _NAMES[type(message)], *message


def typed(plain: Message) -> Any:
    if plain[0] not in _KINDS:
        raise ConnectionError("the other process is of another release")
    return _KINDS[plain[0]](*plain[1:])


def packed(message: Message) -> bytes:
    return encode(*named(message))


class Link(Generic[Sent, Received]):
    """One end of a channel."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel

    def send(self, message: Sent) -> None:
        self.channel.send_encoded(packed(message))

    def listen(self, receiver: Callable[[Received], None]) -> None:
        self.channel.listen(lambda plain: receiver(typed(plain)))

    async def receive(self) -> Received:
        message: Received = typed(await self.channel.receive())
        return message
