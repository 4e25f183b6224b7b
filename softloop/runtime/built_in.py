"""A file's devices as an emulation has them. No run on hardware comes here."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import TypeVar

from controller.driver import DeviceSettings
from controller.tags import TagSettings
from io_drivers import DRIVERS
from io_drivers.modbus.stand_in import stand_in
from softloop.config.model import Config
from softloop.config.tables import device_with_tags
from softloop.runtime.messages import Redirects

_LEAST_TIMEOUT = 5.0  # the plant's time is frozen while a slow machine answers

T = TypeVar("T", bound=TagSettings)


def as_emulated(config: Config, redirects: Redirects, speed: float | None) -> Config:
    """Tags without a device get one, and at a `speed` so do those whose driver cannot follow."""
    name = "built_in"
    while name in config.devices:
        name += "_"
    config = replace(config, inputs=_on(name, config.inputs), outputs=_on(name, config.outputs))
    wanted = {each: config.devices[each].settings for each in _replaced(config) if speed}
    if any(tag.device == name for tag in (*config.inputs.values(), *config.outputs.values())):
        wanted[name] = DeviceSettings(driver="")
    own = {each: keys for each, keys in redirects.items() if each not in wanted}
    devices, places = dict(config.redirected(own).devices), count()
    for each, like in wanted.items():
        inputs, outputs = _of(each, config.inputs), _of(each, config.outputs)
        parts = stand_in(like, inputs, outputs, places, redirects.get(each))
        devices[each] = device_with_tags(each, *parts, config.period)
    for each, device in devices.items():
        if speed and not device.settings.has_quirks:
            keys = {"timeout": max(device.settings.timeout, _LEAST_TIMEOUT)}
            devices[each] = replace(device, settings=device.settings.model_copy(update=keys))
    return replace(config, devices=devices)


def notes_on_speed(config: Config) -> list[str]:
    return [
        f"device {name}: its protocol keeps the real time, so with --speed a built-in one stands in"
        for name in _replaced(config)
    ]


def _replaced(config: Config) -> list[str]:
    drivers = {name: DRIVERS[device.settings.driver] for name, device in config.devices.items()}
    return [name for name, driver in drivers.items() if not driver.follows_any_speed]


def _on(device: str, tags: Mapping[str, T]) -> dict[str, T]:
    return {n: t if t.device else t.model_copy(update={"device": device}) for n, t in tags.items()}


def _of(device: str, tags: Mapping[str, T]) -> dict[str, T]:
    return {name: tag for name, tag in tags.items() if tag.device == device}
