"""The board drivers behind adapters and serial servers that are less than polite."""

import asyncio
import contextlib

import pytest

from controller.driver import DeviceError
from tests.peers.bench import Wires, connected, device, emulated, moved

ADDRESSES = {"arduino": ("A0", "pwm:9"), "firmata": ("A0", "pwm:9"), "tclab": ("T1", "Q1")}


class SerialServer:
    """Passes bytes to a board, until it is told to hang up or to give only their echo."""

    def __init__(self, board_port):
        self.board_port, self.only_echoes, self.writers = board_port, False, []

    async def serve(self, reader, writer):
        from_board, to_board = await asyncio.open_connection("127.0.0.1", self.board_port)
        self.writers += [writer, to_board]

        async def pass_on(source, sink):
            with contextlib.suppress(OSError):
                while data := await source.read(4096):
                    (writer if self.only_echoes else sink).write(data)

        await asyncio.gather(pass_on(reader, to_board), pass_on(from_board, writer))

    def hang_up(self):
        while self.writers:
            self.writers.pop().close()


@pytest.fixture(params=ADDRESSES)
async def rig(request, tmp_path):
    sensor, heater = ADDRESSES[request.param]
    keys = {"fresh_reads": True, "watchdog": 60} if request.param == "arduino" else {}
    board = device(request.param, {"in": sensor}, {"out": heater}, port="socket://x:0", **keys)
    async with emulated(wires := Wires({"in": 40}), tmp_path, board) as board:
        server = SerialServer(int(board.settings.port.rpartition(":")[2]))
        async with await asyncio.start_server(server.serve, "127.0.0.1", 0) as listener:
            port = f"socket://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
            yield moved(board, port=port), server, wires
            server.hang_up()


async def test_a_connection_closed_between_polls_costs_no_reading_and_no_write(rig):
    board, server, wires = rig
    async with connected(board) as driver:
        server.hang_up()
        assert await driver.read() == [40]
        server.hang_up()
        assert not await driver.write([30])
        assert wires["out"] == 30


async def test_an_echo_is_not_the_boards_answer(rig):
    board, server, _ = rig
    async with connected(board) as driver:
        server.only_echoes = True
        driver.settings = driver.settings.changed(timeout=0.2, reset_time=0.1)
        for request in (lambda: driver.write([0]), driver.read):
            with pytest.raises(DeviceError, match="no valid answer"):
                await request()
        await driver.disconnect()
        with pytest.raises(DeviceError, match="Check that the board runs"):
            await driver.connect()
