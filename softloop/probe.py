"""A first look at a rig: its serial ports, and one reading of each input. Nothing is written."""

import asyncio
import math
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from serial.tools.list_ports import comports

from controller.driver import Device, DeviceError, Driver, Tag
from controller.tags import InputSettings
from io_drivers import DRIVERS


@dataclass
class Port:
    port: str
    description: str
    stable_name: str | None  # stays the same when the adapter is plugged in elsewhere
    permitted: bool


@dataclass
class Reading:
    name: str
    device: str
    address: str
    raw: float
    value: float
    unit: str
    quality: str
    round_trip_ms: float | None
    problem: str = ""
    hints: list[str] = field(default_factory=list)


@dataclass
class DeviceReport:
    name: str
    driver: str
    error: str = ""
    round_trip_ms: float | None = None
    readings: list[Reading] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)


def serial_ports() -> list[Port]:
    """The ports that the system knows. None is opened."""
    stable = {os.path.realpath(link): str(link) for link in Path("/dev/serial/by-id").glob("*")}
    return [
        Port(
            port.device,
            "" if port.description == "n/a" else port.description,
            stable.get(port.device),
            os.name != "posix" or os.access(port.device, os.R_OK | os.W_OK),
        )
        for port in sorted(comports())
    ]


async def probe(links: Sequence[Sequence[Device[Any]]]) -> list[DeviceReport]:
    """Devices on one link are read one by one, so that a round trip includes no waiting."""

    async def one_by_one(devices: Sequence[Device[Any]]) -> list[DeviceReport]:
        return [await _probe(DRIVERS[device.settings.driver](device)) for device in devices]

    reports = [report for link in await asyncio.gather(*map(one_by_one, links)) for report in link]
    _compensate(reports, {t.name: t for link in links for device in link for t in device.inputs})
    return reports


def _compensate(reports: list[DeviceReport], tags: dict[str, Tag]) -> None:
    """Judge each thermocouple again, now that its cold junction has been read."""
    values = {r.name: r.value for d in reports for r in d.readings if r.quality == "good"}
    for report in reports:
        for place, reading in enumerate(report.readings):
            tag = tags[reading.name]
            assert isinstance(tag.settings, InputSettings)
            if (junction := tag.settings.cold_junction_input) and not math.isnan(reading.raw):
                problem = "" if junction in values else f"its cold junction, {junction}, is bad"
                temperature = values.get(junction, math.nan)
                report.readings[place] = _judged(tag, reading.raw, report, problem, temperature)


async def _probe(driver: Driver[Any]) -> DeviceReport:
    device = driver.device
    report = DeviceReport(device.name, device.settings.driver)
    try:
        await driver.prepare()
        await driver.connect()
        if device.inputs:
            began = time.perf_counter()
            raws = await driver.read()
            report.round_trip_ms = 1000 * (time.perf_counter() - began)
            report.readings = [
                _judged(tag, raw, report, driver.problems.get(tag.name, ""))
                for tag, raw in zip(device.inputs, raws, strict=True)
            ]
        for index, reading in enumerate(report.readings):
            reading.hints = await driver.input_hints(index, reading.raw)
        report.hints = await driver.device_hints(has_answered=True)
    except Exception as error:  # a plug-in's bug should not hide the other devices
        report.error = str(error) if isinstance(error, DeviceError | OSError) else repr(error)
        report.readings = [_judged(tag, math.nan, report, "") for tag in device.inputs]
        if isinstance(error, DeviceError):
            report.hints = await driver.device_hints(has_answered=False)
    finally:
        await driver.disconnect()
        await driver.release()
    return report


def _judged(
    tag: Tag, raw: float, device: DeviceReport, problem: str, junction: float = math.nan
) -> Reading:
    settings = tag.settings
    assert isinstance(settings, InputSettings)
    value, (low, high) = settings.to_value(raw, junction), settings.plausible
    good = low <= value <= high
    if raw in settings.bad_raws:
        value, good, problem = math.nan, False, "the device sends one of its bad_values"
    if math.isnan(value) and math.isfinite(raw) and not problem:
        problem = "beyond the sensor's curve"
    if not good and not problem:
        problem = "no reading" if math.isnan(raw) else "far outside its range"
    return Reading(
        name=tag.name,
        device=device.name,
        address=settings.address,
        raw=raw,
        value=value,
        unit=settings.unit,
        quality="good" if good else "bad",
        round_trip_ms=device.round_trip_ms,
        problem=problem,
    )
