"""A file's devices as an emulation has them. No run on hardware comes here."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count
from typing import Any, TypeVar

from controller.driver import Device, DeviceSettings
from controller.tags import TagSettings
from io_drivers import DRIVERS
from softloop.config.model import Config
from softloop.config.tables import device_with_tags
from softloop.runtime.messages import Redirects

# These only ask and are answered. The others sample, stream or buffer by the real clock.
_FOLLOW_ANY_SPEED = ("modbus_tcp", "modbus_rtu", "modbus_ascii", "tclab", "gpio", "ds18b20", "iio")
_PATIENT_TIMEOUT = 5.0  # the plant's time stands still while a slow machine answers
_REGISTERS = 4  # of a float64

T = TypeVar("T", bound=TagSettings)


def as_emulated(config: Config, redirects: Redirects, speed: float | None) -> Config:
    """Tags without a device get one, and at a `speed` so do those whose driver cannot follow."""
    name = "built_in"
    while name in config.devices:
        name += "_"
    config = replace(config, inputs=_on(name, config.inputs), outputs=_on(name, config.outputs))
    wanted = {each: config.devices[each].settings for each in _replaced(config) if speed}
    if any(tag.device == name for tag in (*config.inputs.values(), *config.outputs.values())):
        wanted[name] = DeviceSettings(driver="modbus_tcp")
    places = count(0, _REGISTERS)
    made = {each: _built_in(each, like, config, places) for each, like in wanted.items()}
    config = replace(config, devices={**config.devices, **made}).redirected(redirects)
    devices = {}
    for each, device in config.devices.items():
        keys: dict[str, object] = {"port": 0} if each in made and each not in redirects else {}
        if speed and not getattr(device.settings, "habits", None):
            keys["timeout"] = max(device.settings.timeout, _PATIENT_TIMEOUT)
        devices[each] = replace(device, settings=device.settings.model_copy(update=keys))
    return replace(config, devices=devices)


def notes_on_speed(config: Config) -> list[str]:
    return [
        f"device {name}: its protocol keeps the real time, so with --speed a built-in one stands in"
        for name in _replaced(config)
    ]


def _replaced(config: Config) -> list[str]:
    return [n for n, d in config.devices.items() if d.settings.driver not in _FOLLOW_ANY_SPEED]


def _on(device: str, tags: Mapping[str, T]) -> dict[str, T]:
    return {n: t if t.device else t.model_copy(update={"device": device}) for n, t in tags.items()}


def _built_in(
    name: str, like: DeviceSettings, config: Config, places: Iterator[int]
) -> Device[Any]:
    """A Modbus unit that passes every raw number on as it is."""

    def placed(table: str, tags: Mapping[str, TagSettings]) -> dict[str, TagSettings]:
        wire = {"type": "float64", "word_order": None, "byte_order": None}
        return {
            each: tag.model_copy(update={**wire, "address": f"{table}:{next(places)}"})
            for each, tag in tags.items()
            if tag.device == name
        }

    inputs, outputs = placed("input", config.inputs), placed("holding", config.outputs)
    keys = like.model_dump(include={"poll_period", "stale_after", "watchdog"}, exclude_none=True)
    keys |= {"heartbeat": f"holding:{next(places)}"} if like.watchdog else {}
    settings = DRIVERS["modbus_tcp"].Settings.checked(
        {"driver": "modbus_tcp", "host": "127.0.0.1", **keys}
    )
    return device_with_tags(name, settings, inputs, outputs, config.period)
