"""The scan's side of an OPC UA device: it passes JSON lines to a worker process."""

import asyncio
import contextlib
import json
import os
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from controller.driver import Device, DeviceError, Driver, uncancelled
from controller.errors import BadInput
from controller.system_calls import apart_from_terminal
from io_drivers.opcua.addresses import meanings
from io_drivers.opcua.settings import OpcUaSettings

_START_TIMEOUT = 60.0  # importing asyncua on a busy Pi
_LONGEST_LINE = 2**24


class _CutOff(DeviceError):
    """The server has ended the session, as at a restart."""


class OpcUa(Driver[OpcUaSettings]):
    """The worker ends when its standard input does, so it never outlives this process."""

    Settings = OpcUaSettings
    emulator_class = "plant_emulator.devices.opcua:OpcUaEmulator"

    def __init__(self, device: Device[OpcUaSettings]) -> None:
        super().__init__(device)
        self.check_together([device])
        self._worker: asyncio.subprocess.Process | None = None
        self._calls = 0

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        writers: dict[object, str] = {}
        for device in devices:
            for tag in (*device.inputs, *device.outputs):
                try:
                    node = repr(meanings(tag.settings.address)[0])
                except BadInput as error:
                    raise tag.error(str(error)) from None
                if tag in device.outputs and writers.setdefault(node, tag.name) != tag.name:
                    raise tag.error(f'"{writers[node]}" writes this node too')

    def warnings(self) -> list[str]:
        settings, found = self.settings, []
        if settings.password_env and settings.password_env not in os.environ:
            found.append(f"the environment variable {settings.password_env} is not set")
        if settings.username and settings.security == "None":
            found.append('the password may travel unencrypted. Set security = "Basic256Sha256"')
        if settings.security != "None" and not settings.server_certificate:
            found.append("any server at this URL is trusted. Pin yours with server_certificate")
        for path in (settings.certificate, settings.private_key, settings.server_certificate):
            if path and not os.path.isfile(path):
                found.append(f"there is no file {path}")
            elif path and path == settings.private_key and _is_public(Path(path)):
                found.append(f'other users can read the private key. Run "chmod 600 {path}"')
        return found

    async def prepare(self) -> None:
        with contextlib.suppress(DeviceError, OSError):  # `connect` tries again, and reports it
            await self._start_worker()

    async def connect(self) -> None:
        settings = self.settings
        password = settings.password.get_secret_value() if settings.password else None
        if settings.password_env and (password := os.environ.get(settings.password_env)) is None:
            raise DeviceError(f"the environment variable {settings.password_env} is not set")
        await self._start_worker()
        await self._call("connect", password, extra_time=20 * settings.timeout)

    async def read(self) -> Sequence[float]:
        values: list[float] = await self._call_in_session("read")
        return values

    async def write(self, values: Sequence[float]) -> Collection[str]:
        return await self.write_only(values, range(len(values)))

    async def write_only(self, values: Sequence[float], wanted: Collection[int]) -> Collection[str]:
        raws = {tag.name: raw for tag, raw in zip(self.device.outputs, values, strict=True)}
        names = [self.device.outputs[index].name for index in wanted]
        refused: list[str] = await self._call_in_session("write", raws, names)
        return refused

    async def disconnect(self) -> None:
        with contextlib.suppress(DeviceError):
            await self._call("disconnect")

    async def release(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            with contextlib.suppress(ProcessLookupError):
                worker.kill()
            if worker.stdin:
                worker.stdin.close()
            await uncancelled(worker.communicate())

    async def _start_worker(self) -> None:
        if self._worker and self._worker.returncode is None:
            return
        await self.release()
        # Ctrl-C must not end it before the safe values are written.
        self._worker = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "io_drivers.opcua.worker"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            limit=_LONGEST_LINE,
            **apart_from_terminal(),
        )
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # it must not inherit the scan's priority
                os.sched_setscheduler(self._worker.pid, os.SCHED_OTHER, os.sched_param(0))
        device = self.device
        job = {
            "settings": self.settings.model_dump(exclude={"password"}),
            "inputs": {tag.name: tag.settings.address for tag in device.inputs},
            "outputs": {tag.name: tag.settings.address for tag in device.outputs},
            "period": max(device.period, self.settings.poll_period or 0.0),
        }
        await self._call("prepare", job, extra_time=_START_TIMEOUT)

    async def _call_in_session(self, method: str, *arguments: object) -> Any:
        """A server that restarted between two polls costs no reading and no write."""
        try:
            return await self._call(method, *arguments)
        except _CutOff:
            await self.connect()
        return await self._call(method, *arguments)

    async def _call(self, method: str, *arguments: object, extra_time: float = 0.0) -> Any:
        worker = self._worker
        if not (worker and worker.stdin and worker.stdout) or worker.returncode is not None:
            raise DeviceError("the OPC UA worker process has ended")
        self._calls += 1
        worker.stdin.write(json.dumps([self._calls, method, arguments]).encode() + b"\n")
        try:
            # The worker keeps the timeouts. This one is for a worker that hangs.
            async with asyncio.timeout(extra_time + 3 * self.settings.timeout + 2):
                reply = json.loads(await worker.stdout.readline())
                while reply["call"] != self._calls:  # to a call that was cancelled
                    reply = json.loads(await worker.stdout.readline())
        except (OSError, ValueError):
            await self.release()
            raise DeviceError("the OPC UA worker process has ended or hangs") from None
        if "error" in reply:
            raise (_CutOff if reply["was_cut_off"] else DeviceError)(reply["error"])
        self.problems = reply["problems"]
        return reply["result"]


def _is_public(path: Path) -> bool:
    return os.name == "posix" and bool(path.stat().st_mode & 0o077)
