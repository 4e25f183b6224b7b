"""Pins and one-wire sensors have no protocol to redirect, so the emulator offers this one.

A request is a line: an address, and a number if it is a write. The reply is a line with a number.
"""

import asyncio
from typing import Annotated

from pydantic import AfterValidator

from controller.driver import DeviceError, DeviceSettings
from controller.errors import BadInput


def split_endpoint(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536):
        raise BadInput(f'expected "host:port", not {text!r:.60}')
    return host, int(port)


def _checked(text: str) -> str:
    split_endpoint(text)
    return text


class WiredSettings(DeviceSettings):
    emulator: Annotated[str, AfterValidator(_checked)] | None = None  # used in place of hardware


class EmulatedWire:
    """The driver's end."""

    def __init__(self, endpoint: str, timeout: float) -> None:
        self._endpoint, self._timeout = endpoint, timeout
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def ask(self, requests: list[str]) -> list[float]:
        """Connects if need be."""
        try:
            async with asyncio.timeout(self._timeout):
                if self._streams is None:
                    self._streams = await asyncio.open_connection(*split_endpoint(self._endpoint))
                reader, writer = self._streams
                writer.write("".join(f"{request}\n" for request in requests).encode())
                return [float(await reader.readline()) for _ in requests]
        except (OSError, ValueError):
            raise DeviceError(f"the emulator at {self._endpoint} does not answer") from None

    async def close(self) -> None:
        streams, self._streams = self._streams, None
        if streams:
            streams[1].transport.abort()
            await asyncio.sleep(0)  # the socket closes in the next event-loop iteration
