"""Builds and starts the independent programs that drivers and emulators are tested against."""

import asyncio
import contextlib
import hashlib
import json
import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from tests.support import require, wait_until

SOURCES = Path(__file__).parent
ROOT = SOURCES.parents[1]
BUILD = ROOT / "build" / "peers"
SKETCH = ROOT / "firmware" / "softloop_io" / "softloop_io.ino"


def need(*things: str | Path) -> None:
    """Each is a program on the path, or a file."""
    for thing in things:
        found = thing.exists() if isinstance(thing, Path) else shutil.which(thing)
        require(bool(found), f"{thing} is missing: run scripts/install-test-peers")


def _built(source: Path, build: Callable[[Path], Path]) -> Path:
    """Builds once for each version of the source. Two pytest workers may do so at once."""
    target = BUILD / f"{source.stem}-{hashlib.sha256(source.read_bytes()).hexdigest()[:12]}"
    if not target.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as scratch:
            build(Path(scratch)).replace(target)
    return target


def _compiled(name: str, *flags: str) -> Path:
    def build(scratch: Path) -> Path:
        subprocess.run(["gcc", "-O2", SOURCES / name, "-o", scratch / "out", *flags], check=True)
        return scratch / "out"

    return _built(SOURCES / name, build)


@contextlib.contextmanager
def running(*command: object, **options: object) -> Iterator[subprocess.Popen]:
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def cable(folder: Path) -> Iterator[tuple[str, str]]:
    """Two serial ports, joined."""
    need("socat")
    ends = [folder / "near", folder / "far"]
    try:
        with running("socat", *(f"pty,raw,echo=0,link={end}" for end in ends)):
            wait_until(lambda: all(end.exists() for end in ends))
            yield str(ends[0]), str(ends[1])
    finally:
        for end in ends:
            end.unlink(missing_ok=True)


@contextlib.contextmanager
def libmodbus(
    mode: str, where: object, quirks: str = ""
) -> Iterator[Callable[[], list[tuple[int, ...]]]]:
    """Yields a function that lists each new request as (function, address, count)."""
    need("gcc", Path("/usr/include/modbus/modbus.h"))
    server = _compiled("modbus_server.c", "-lmodbus")
    with (
        tempfile.NamedTemporaryFile() as log,
        open(log.name) as lines,
        running(server, mode, where, quirks, stdout=log),
    ):
        wait_until(lambda: lines.readline() == "ready\n")
        yield lambda: [tuple(map(int, line.split())) for line in lines.readlines()]


async def output_of(*command: object, **options: object) -> subprocess.CompletedProcess:
    """Runs a client while the event loop goes on serving it."""
    return await asyncio.to_thread(
        subprocess.run,
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=120,
        **options,
    )


async def mbpoll(*arguments: object) -> list[float]:
    """The values read. Raises `OSError` with mbpoll's message if the request fails."""
    need("mbpoll")
    result = await output_of("mbpoll", "-1", "-0", "-o", "10", *arguments)
    if result.returncode or "failed" in result.stderr:
        raise OSError(result.stderr)
    return [float(text) for text in re.findall(r"^\[\d+\]:\s+(\S+)", result.stdout, re.MULTILINE)]


def _node(script: str) -> list[object]:
    need("node", BUILD / "node_modules" / "node-opcua")
    node = ["node", "--experimental-global-webcrypto"]  # the default only after Debian 12's Node 18
    return ["env", f"NODE_PATH={BUILD / 'node_modules'}", *node, SOURCES / script]


@contextlib.contextmanager
def node_opcua_server(port: int, folder: Path) -> Iterator[subprocess.Popen]:
    with running(*_node("opcua_server.js"), port, folder) as server:
        assert "ready\n" in iter(server.stdout.readline, "")
        yield server


async def node_opcua_client(url: str, folder: Path, *steps: tuple[object, ...]) -> list:
    result = await output_of(*_node("opcua_client.js"), url, folder, json.dumps(steps))
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


@contextlib.contextmanager
def node_opcua_scada(folder: Path) -> Iterator[Callable[..., object]]:
    """Yields a function that runs one action of opcua_scada.js. A failure raises `OSError`."""
    with running(*_node("opcua_scada.js"), folder) as scada:

        def ask(*words: object) -> object:
            print(json.dumps(words), file=scada.stdin, flush=True)
            line = next(line for line in scada.stdout if line.startswith("answer "))
            answer = json.loads(line.removeprefix("answer "))
            if "error" in answer:
                raise OSError(answer["error"])
            return answer.get("result")

        yield ask


def sketch_image() -> Path:
    """Our sketch, compiled for the Uno."""
    need("arduino-builder", "avr-gcc", Path("/usr/share/arduino/hardware/arduino/avr"))

    def build(scratch: Path) -> Path:
        command = (
            "arduino-builder -compile -fqbn arduino:avr:uno -tools /usr/bin -warnings all "
            "-hardware /usr/share/arduino/hardware -hardware /usr/share/arduino-builder "
            "-prefs=compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__ -build-path"
        )
        result = subprocess.run([*command.split(), scratch, SKETCH], capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert f"{SKETCH.name}:" not in result.stderr, result.stderr
        return scratch / f"{SKETCH.name}.hex"

    return _built(SKETCH, build)


def firmata_image() -> Path:
    need(BUILD / "StandardFirmata.hex")
    return BUILD / "StandardFirmata.hex"


class Uno:
    """The pins of a simulated board, seen from outside."""

    def __init__(self, process: subprocess.Popen) -> None:
        self._process = process
        self._turn = threading.Lock()
        self.port = process.stdout.readline().strip()

    def set_volts(self, channel: int, volts: float) -> None:
        self._ask(f"a {channel} {round(1000 * volts)}")

    def set_level(self, pin: int, level: int) -> None:
        self._ask(f"d {pin} {level}")

    def reset(self) -> None:
        self._ask("r")

    def seconds(self) -> float:
        """The board's own time, which lags on a busy machine."""
        return self._ask("?")[0] / 1000

    def duty(self, pin: int) -> int | None:
        """From 0 to 255, or None if the pin is not driven."""
        duty = self._ask("?")[pin - 1]
        return None if duty < 0 else duty

    def run_for(self, seconds: float) -> None:
        end = self.seconds() + seconds
        wait_until(lambda: self.seconds() >= end)

    def _ask(self, line: str) -> list[int]:
        with self._turn:
            print(line, file=self._process.stdin, flush=True)
            return [int(word) for word in self._process.stdout.readline().split()]


@contextlib.contextmanager
def uno(image: Path) -> Iterator[Uno]:
    need("gcc", Path("/usr/include/simavr/sim_avr.h"), Path("/usr/include/libelf.h"))
    simulator = _compiled("uno.c", "-I/usr/include/simavr", "-l:libsimavr.a", "-lelf", "-lutil")
    with running(simulator, image) as process:
        yield Uno(process)
