"""A serial port in use is closed to other programs, and never to the safe values."""

import contextlib
import errno
import os
import subprocess
import sys
import termios

import pytest
import serial

from io_drivers.serial_line import SerialLine
from tests.peers.programs import running
from tests.support import wait_until


@pytest.fixture
def port():
    """Held open throughout, as by a notebook that has used the board."""
    near, far = os.openpty()
    os.fchmod(far, 0o666)
    yield os.ttyname(far)
    os.close(near)
    os.close(far)


def opening_gives(port):
    """The error number for a program that takes no lock, and is not root's."""
    program = """if True:
        import os, sys
        if os.getuid() == 0:
            os.setuid(65534)
        try:
            os.open(sys.argv[1], os.O_RDWR | os.O_NOCTTY)
        except OSError as error:
            sys.exit(error.errno)"""
    return subprocess.run([sys.executable, "-S", "-c", program, port]).returncode


async def test_no_second_program_can_open_the_port_until_it_is_closed(port):
    line = SerialLine(port)
    await line.open(9600)
    try:
        assert opening_gives(port) == errno.EBUSY
    finally:
        await line.close()
    assert opening_gives(port) == 0


def test_the_lock_does_not_outlive_a_killed_process(port):
    program = """if True:
        import asyncio, sys
        from io_drivers.serial_line import SerialLine
        async def main():
            line = SerialLine(sys.argv[1])
            await line.open(9600)
            print(flush=True)
            await asyncio.Future()
        asyncio.run(main())"""
    with running(sys.executable, "-c", program, port) as user:
        user.stdout.readline()
        assert opening_gives(port) == errno.EBUSY
    wait_until(lambda: opening_gives(port) == 0)

    def advisory_lock_is_free():
        with contextlib.suppress(OSError), serial.Serial(port, exclusive=True):
            return True

    wait_until(advisory_lock_is_free)


async def test_seven_data_bits_are_asked_of_the_system(port, monkeypatch):
    asked = []  # there is no real port to ask
    monkeypatch.setattr("io_drivers.serial_line._is_pty", lambda _: False)
    monkeypatch.setattr(termios, "tcsetattr", lambda _, __, modes: asked.append(modes[2]))
    line = SerialLine(port)
    await line.open(9600, "E", data_bits=7)
    await line.close()
    assert asked[-1] & (termios.CSIZE | termios.PARENB) == termios.CS7 | termios.PARENB


async def test_a_virtual_port_opens_again_and_again_with_any_framing(port):
    for _ in range(3):
        line = SerialLine(port)
        try:
            await line.open(9600, "E", data_bits=7)
            assert not line.failure
        finally:
            await line.close()
