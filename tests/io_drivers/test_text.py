"""The text driver against scripted instruments and sketches, which share no code with it."""

import asyncio
import contextlib
import math
import os
import random

import pytest

from controller.devices import Devices
from controller.driver import DeviceError
from plant_emulator.devices.serial_port import Pty
from tests.peers.bench import Wires, connected, device, driver_of, emulated, eventually, reconnect
from tests.support import free_port

NAN = math.nan
QUICK = 0.3  # a timeout that the test waits out


class Instrument:
    """Takes one line at a time. `script(line)` gives texts to send and seconds to pause."""

    def __init__(self, script=lambda line: ()):
        self.script, self.heard, self.pty = script, [], None

    def say(self, text):
        os.write(self.pty.descriptor, text.encode())

    @contextlib.asynccontextmanager
    async def plugged_in(self, folder, inputs, outputs=None, **keys):
        self.pty, reader = Pty(folder / "instrument"), asyncio.StreamReader()
        loop, descriptor = asyncio.get_running_loop(), self.pty.descriptor
        loop.add_reader(descriptor, lambda: reader.feed_data(os.read(descriptor, 4096)))
        task = asyncio.create_task(self._serve(reader))
        try:
            yield device("text", inputs, outputs, port=str(self.pty.link), reset_time=0, **keys)
        finally:
            task.cancel()
            await asyncio.wait([task])
            loop.remove_reader(descriptor)
            self.pty.close()

    @contextlib.asynccontextmanager
    async def driven(self, *arguments, **keys):
        async with self.plugged_in(*arguments, **keys) as rig, connected(rig) as driver:
            yield driver

    async def _serve(self, reader):
        while True:
            self.heard.append(line := (await reader.readline()).decode().strip())
            for step in self.script(line):
                self.say(step) if isinstance(step, str) else await asyncio.sleep(step)


async def poll(driver):
    """One read, as the scan makes it."""
    try:
        return list(await driver.read())
    except DeviceError:
        with contextlib.suppress(DeviceError):  # then the next read fails, and it is tried again
            await reconnect(driver)
        return [NAN] * len(driver.device.inputs)


async def reads_as(driver, *expected):
    """Waits for these values. Until then each must be right or missing."""

    async def is_there():
        values = await poll(driver)
        assert all(math.isnan(v) or v == e for v, e in zip(values, expected, strict=True)), values
        return values == pytest.approx(expected, nan_ok=True)

    await eventually(is_there)


async def left_unsafe(rig, monkeypatch, patience):
    monkeypatch.setattr("controller.devices.SAFE_TIMEOUT", patience)
    outputs = {tag.name: tag.settings for tag in rig.outputs}
    return await Devices([driver_of(rig)], [tag.name for tag in rig.inputs], outputs).go_safe()


async def test_a_scpi_supply_with_a_banner_an_echo_and_a_prompt_works_over_tcp():
    volts, heard, done = 0.0, [], asyncio.Event()

    async def supply(reader, writer):
        nonlocal volts
        writer.write(b"Welcome to PS 3000 rev 2.1\r\n42\r\nSCPI> ")
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while line := await reader.readline():
                heard.append(line)
                volts = min(float(line[5:]), 10) if line.startswith(b"VOLT ") else volts
                value = {b"VOLT?": round(volts, 2), b"MEAS:CURR?": volts / 8}.get(line.strip())
                writer.write(line + (b"" if value is None else b"%+.5E\r\n" % value) + b"SCPI> ")
        done.set()

    async with await asyncio.start_server(supply, "127.0.0.1", 0) as server:
        keys = {"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1], "line_end": "\r\n"}
        output = {"address": "VOLT {:.3f} -> VOLT? -> {}", "range": [0, 12]}
        rig = device("text", {"i": "MEAS:CURR?"}, {"v": output}, setup=["SYST:REM"], **keys)
        async with connected(rig) as driver:
            assert not await driver.write([4.004])
            assert await driver.read() == [0.5005]
            assert await driver.write([12]) == ["v"]  # it stops at 10 V
            assert "1.00000E+01" in driver.problems["v"]
        await done.wait()
    assert heard[:3] == [b"SYST:REM\r\n", b"VOLT 4.004\r\n", b"VOLT?\r\n"]


async def test_inputs_share_a_query_and_fail_alone(tmp_path):
    sketch = Instrument(lambda line: ["debug: reading\r\n", "T:23.4,H:nan,V:850mV\r\n"])
    inputs = {"t": "R->T", "h": "R->H", "v": {"address": "R->V", "unit": "V"}, "x": "R->X"}
    async with sketch.driven(tmp_path, inputs) as driver:
        assert await driver.read() == pytest.approx([23.4, NAN, 0.85, NAN], nan_ok=True)
    assert (sketch.heard, list(driver.problems)) == (["R"], ["h", "x"])


async def test_a_query_that_is_never_answered_costs_only_its_own_input(tmp_path):
    meter = Instrument(lambda line: {"A?": ["1\n"], "C?": ["3\n"]}.get(line, ()))
    async with meter.driven(tmp_path, {"b": "B?", "a": "A?", "c": "C?"}, timeout=QUICK) as driver:
        await reads_as(driver, NAN, 1, 3)
        assert "'B?' gave no lone number" in driver.problems["b"]


async def rehearse(folder, seed):
    """A meter that echoes, chats, stalls and loses lines. It must come right, and never lie."""
    draw, troubles = random.Random(seed), 2
    ending, echoes = draw.choice(["\n", "\r", "\r\n"]), draw.random() < 0.5

    def script(line):
        nonlocal troubles
        answer = f"{ord(line[0])}.5{ending}"
        steps = [answer[:1], 0.01, answer[1:]]
        if troubles and len(meter.heard) > 3 and draw.random() < 0.5:
            troubles -= 1
            late = [draw.uniform(1, 2.5) * QUICK, answer]
            steps = draw.choice([late, late, [], [answer[:1]], [f"Booting v2{ending}"]])
        return [line + ending] * echoes + steps

    meter = Instrument(script)
    async with meter.driven(folder, {"a": "A?", "b": "B?", "c": "C?"}, timeout=QUICK) as driver:
        while troubles:
            await reads_as(driver, 65.5, 66.5, 67.5)
        count = len(meter.heard)
        while len(meter.heard) < count + 9:
            await reads_as(driver, 65.5, 66.5, 67.5)


async def test_late_lost_and_broken_answers_never_give_a_wrong_value(tmp_path):
    for seed in range(12):
        (tmp_path / str(seed)).mkdir()
    await asyncio.gather(*(rehearse(tmp_path / str(seed), seed) for seed in range(12)))


async def test_a_device_that_answers_twice_is_not_believed(tmp_path):
    meter = Instrument(lambda line: [f"{ord(line[0])}\n", 0.02, "0\n"])
    async with meter.driven(tmp_path, {"a": "A?", "b": "B?"}, timeout=QUICK) as driver:
        for _ in range(3):
            assert all(map(math.isnan, await poll(driver)))


async def test_what_a_sketch_prints_after_a_command_is_no_reading(tmp_path):
    sketch = Instrument(lambda line: ["23.4\n"] if line == "T" else [0.03, f"{line[1:]}.00\n"])
    async with sketch.driven(tmp_path, {"t": "T"}, {"u": "U{}"}) as driver:
        for value in (50, 60, 70):
            await driver.write([value])
            assert await driver.read() == [23.4]


async def test_a_sketch_that_prints_only_changes_gives_no_wrong_reading_either(tmp_path):
    def script(line):
        is_change = line != "T" and sketch.heard.count(line) == 1
        return ["23.4\n"] if line == "T" else [0.02, f"{line[1:]}\n"] * is_change

    sketch = Instrument(script)
    async with sketch.driven(tmp_path, {"t": "T"}, {"u": "U{}"}, timeout=QUICK) as driver:
        for value in (50, 50, 50, 60, 70):
            await driver.write([value])
            await reads_as(driver, 23.4)


async def test_the_first_read_of_a_stream_waits_for_every_label(tmp_path):
    sketch = Instrument()
    async with sketch.driven(tmp_path, {"t": "T", "h": "H"}, mode="stream") as driver:
        sketch.say("\nT:1\n")
        await asyncio.sleep(0.05)
        asyncio.get_running_loop().call_later(0.05, sketch.say, "H:2\n")
        assert await driver.read() == [1, 2]


async def test_a_stream_is_joined_in_mid_line_and_goes_bad_when_it_stops(tmp_path):
    sketch = Instrument()
    keys = {"mode": "stream", "timeout": QUICK, "stale_after": 1}
    async with sketch.driven(tmp_path, {"t": "1", "u": "2"}, **keys) as driver:
        sketch.say("3.4,50\r\nLogger 2\r\n")
        assert all(map(math.isnan, await driver.read()))
        sketch.say("23.4,50\r\n23.9,5")
        await reads_as(driver, 23.4, 50)

        async def shows_the_partial_line():
            return (await driver.read())[0] == 23.9

        with pytest.raises(DeviceError, match="no line from"):
            await eventually(shows_the_partial_line)


async def test_a_label_that_leaves_the_stream_goes_bad_alone(tmp_path):
    sketch = Instrument()
    async with sketch.driven(
        tmp_path, {"t": "T", "h": "H"}, mode="stream", stale_after=1
    ) as driver:
        sketch.say("\nT: 23.4 *C\nH: 40 %\n")
        await reads_as(driver, 23.4, 40)

        async def only_one_is_left():
            sketch.say("T: 23.4 *C\nH: failed\n")
            return await poll(driver) == pytest.approx([23.4, NAN], nan_ok=True)

        await eventually(only_one_is_left)
        assert 'no number after "H"' in driver.problems["h"]


async def test_a_connection_closed_between_polls_costs_no_reading_and_no_write():
    heard, connections = [], []

    async def instrument(reader, writer):
        connections.append(writer)
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while line := (await reader.readline()).strip():
                heard.append(line.decode())
                writer.write(b"21.5\n" if line == b"T?" else b"OK\n")

    async with await asyncio.start_server(instrument, "127.0.0.1", 0) as server:
        keys = {"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1], "setup": ["REM"]}
        rig = device("text", {"t": "T?"}, {"a": "A{}->OK", "b": "B{}->OK"}, **keys)
        async with connected(rig) as driver:
            connections[-1].close()
            assert await driver.read() == [21.5]
            assert not await driver.write_only([1, 2], set())  # it may have restarted
            assert not await driver.write_only([1, 3], {1})
            connections[-1].close()
            await connections[-1].wait_closed()
            assert not await driver.write_only([1, 4], {1})
    assert [line for line in heard if line[0] in "AB"] == ["A1", "B2", "B3", "A1", "B4"]
    assert heard.count("REM") == len(connections) == 3


async def test_a_closed_connection_is_an_error_at_once():
    async with await asyncio.start_server(lambda _, w: w.close(), "127.0.0.1", 0) as server:
        rig = device("text", {"t": "T?"}, host="127.0.0.1", port=server.sockets[0].getsockname()[1])
        with pytest.raises(DeviceError, match="closed the connection"):
            async with connected(rig) as driver:
                await driver.read()


@pytest.mark.parametrize(
    ("inputs", "address", "replies", "is_proven"),
    [
        ({}, "U{}->OK", {"U0": "ok"}, True),
        ({}, "U{}->OK", {"U0": "ERR 3"}, False),
        ({}, "U{}->{}", {"U0": "0.00"}, True),
        ({}, "U{}->{}", {"U0": "1"}, False),
        ({}, "U:{}->U:{}", {"U:0": "U:0"}, False),  # an adapter's echo
        ({"t": "T?"}, "U{}", {"T?": "23.4"}, True),
        ({"t": "T?"}, "U{}", {}, False),
        ({}, "U{}", {"U0": "fine"}, False),
    ],
)
async def test_a_safe_write_counts_only_if_the_device_is_heard(
    tmp_path, monkeypatch, inputs, address, replies, is_proven
):
    sketch = Instrument(lambda line: [replies.get(line, "") + "\n"])
    timeout = 5 if is_proven else 0.05
    async with sketch.plugged_in(tmp_path, inputs, {"u": address}, timeout=timeout) as rig:
        unsafe = await left_unsafe(rig, monkeypatch, 20 if is_proven else 1)
        assert unsafe == ([] if is_proven else ["rig"])
        await eventually(lambda: sketch.heard)
    assert sketch.heard[0] in ("U0", "U:0")


async def test_a_stream_that_has_stopped_does_not_hold_back_the_safe_write(tmp_path, monkeypatch):
    sketch = Instrument()
    keys = {"mode": "stream", "stale_after": 0.05}
    async with sketch.plugged_in(tmp_path, {"t": "T"}, {"u": "U{}"}, **keys) as rig:
        assert await left_unsafe(rig, monkeypatch, 1) == ["rig"]
        await eventually(lambda: "U0" in sketch.heard)


async def test_a_port_is_closed_even_if_the_stop_gives_up_at_that_moment(tmp_path):
    async with Instrument().driven(tmp_path, {}, {"u": "U{}"}) as driver:
        closing = asyncio.create_task(driver.disconnect())
        await asyncio.sleep(0)
        closing.cancel()
        await asyncio.wait([closing])
        await driver.connect()  # which a port that is still locked would refuse


async def test_a_late_ok_does_not_confirm_a_later_write(tmp_path):
    sketch = Instrument(lambda line: [1.5 * QUICK, "OK\n"] if line == "U50" else ())
    async with sketch.driven(tmp_path, {}, {"u": "U{}->OK"}, timeout=QUICK) as driver:
        assert await driver.write([50]) == ["u"]
        with contextlib.suppress(DeviceError):
            assert await driver.write([0]) == ["u"]
        await eventually(lambda: "U0" in sketch.heard)


async def test_only_the_wanted_outputs_are_written(tmp_path):
    sketch = Instrument(lambda line: ["OK\n"])
    async with sketch.driven(tmp_path, {}, {"a": "A{}->OK", "b": "B{}->OK"}) as driver:
        assert not await driver.write_only([1, 2], [1])
    assert sketch.heard == ["B2"]


@pytest.mark.parametrize(
    ("inputs", "keys"),
    [
        (("A?", "R->T", "Q->2"), {}),
        (
            ("A?", "R->1", "R->3"),
            {"decimal": ",", "line_end": "\r", "port": f"socket://rig.invalid:{free_port()}"},
        ),
        (("T", "H", "2"), {"mode": "stream"}),
    ],
)
async def test_the_emulator_speaks_the_lines_of_the_file(tmp_path, inputs, keys):
    outputs = {"u": "U{}", "v": "V:{}->V:{}", "w": "W{:d}->OK", "x": "X{:.1E}->X?->X={}"}
    rig = device("text", dict(zip("abc", inputs, strict=True)), outputs, **{"port": "none"} | keys)
    wires = Wires(a=-1.5, b=NAN, c=1e-7)
    async with emulated(wires, tmp_path, rig) as rig, connected(rig) as driver:
        assert not await driver.write([0.25, 2.5, 3.4, 40])
        await reads_as(driver, -1.5, NAN, 1e-7)
    assert [wires[name] for name in outputs] == [0.25, 2.5, 3, 40]
