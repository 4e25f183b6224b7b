"""Pin addresses, as Arduino, Firmata and Raspberry Pi devices share them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from controller.driver import Device, DeviceSettings, Section, Tag
from controller.errors import SettingsError
from controller.tags import TagSettings
from io_drivers.raw_numbers import check_safe_fits, clamping_warnings, safe_raw

_ADDRESS = re.compile(r"([a-z]+):?\s*([0-9]{1,4})")
_SHORT_NAMES = {"a": "analog", "d": "digital", "gpio": "digital"}
_OUTPUT_KINDS = ("digital", "pwm")


@dataclass(frozen=True, eq=False)
class Pin:
    tag: Tag
    kind: str
    number: int
    full_scale: float  # the highest raw value


class PinSettings(DeviceSettings):
    """A device whose addresses are pins. The class variables describe an Arduino."""

    FULL_SCALE: ClassVar[dict[str, float]] = {"analog": 1023, "pwm": 255}
    INPUT_KINDS: ClassVar[tuple[str, ...]] = ("analog", "digital", "pullup")
    DIGITAL_PINS: ClassVar[range] = range(2, 128)  # 0 and 1 carry the serial port
    ANALOG_PINS: ClassVar[range] = range(16)

    def complete(self, tag: TagSettings, section: Section) -> dict[str, object]:
        kind, _ = _parse(tag.address)
        if kind in self.FULL_SCALE:
            scales = tag.range and not tag.raw_range and not tag.gives_celsius
            return {"raw_range": (0, self.FULL_SCALE[kind])} if scales else {}
        return {} if tag.type or not kind else {"type": "bool"}

    def heartbeat_tag(self) -> TagSettings:
        return TagSettings(address=self.heartbeat or "", type="bool")

    def pin(self, tag: Tag, kinds: Sequence[str]) -> Pin:
        kind, number = _parse(tag.settings.address)
        if kind not in kinds:
            choices = " or ".join(f'"{name}:N"' for name in kinds)
            raise tag.error(
                f'"{tag.settings.address[:40]}" is not a pin for this tag: use {choices}'
            )
        numbers = self.ANALOG_PINS if kind == "analog" else self.DIGITAL_PINS
        if number not in numbers:
            raise tag.error(f"usable {kind} pins go from {numbers[0]} to {numbers[-1]}")
        if kind in self.FULL_SCALE and tag.settings.type == "bool":
            raise tag.error(f'{kind}:{number} is not a switch. Use "digital:N" for a bool', "type")
        if kind not in self.FULL_SCALE and tag.settings.type not in (None, "bool"):
            raise tag.error(f'{kind}:{number} is on or off, so its type must be "bool"', "type")
        return Pin(tag, kind, number, self.FULL_SCALE.get(kind, 1))


def _parse(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address.strip().lower())
    return (_SHORT_NAMES.get(match[1], match[1]), int(match[2])) if match else ("", 0)


def pins_of(*devices: Device[Any]) -> tuple[list[Pin], list[Pin]]:
    """The checked input pins and output pins of the devices on one board."""
    inputs = [d.settings.pin(tag, d.settings.INPUT_KINDS) for d in devices for tag in d.inputs]
    outputs = [d.settings.pin(tag, _OUTPUT_KINDS) for d in devices for tag in d.outputs]
    users: dict[tuple[bool, int], Pin] = {}
    for pin in (*inputs, *outputs):
        other = users.setdefault((pin.kind == "analog", pin.number), pin)
        if other is not pin:
            raise pin.tag.error(f'"{other.tag.name}" uses this pin too. Give each tag its own')
    for pin in outputs:
        check_safe_fits(pin.tag, 0, pin.full_scale)
    return inputs, outputs


def output_warnings(outputs: Sequence[Pin]) -> list[str]:
    """What clamping, and a pin that floats, would do to these outputs."""
    found = []
    for pin in outputs:
        found += clamping_warnings(pin.tag, 0, pin.full_scale)
        if pin.kind == "pwm" and not pin.tag.settings.range:
            found.append(
                f"output {pin.tag.name} has no range, so full duty is {pin.full_scale:g}. "
                "For percent, add range = [0, 100]"
            )
        if safe_raw(pin.tag) > 0:
            found.append(
                f"output {pin.tag.name} is safe with its pin driven, but no pin is driven while "
                "the board starts. Wire the load so that an undriven pin is safe too"
            )
    return found


def refuse_watchdog(device: Device[Any]) -> None:
    """Refuse a `watchdog` key that nothing would honour."""
    if device.settings.watchdog and not device.settings.heartbeat:
        raise SettingsError(
            ("devices", device.name, "watchdog"),
            f"a {device.settings.driver} device has no watchdog of its own. Remove this key",
        )


def no_watchdog_warning(device: Device[Any], what: str) -> list[str]:
    """A warning for a device with outputs, unless a heartbeat feeds a watchdog outside it."""
    if not device.outputs or device.settings.heartbeat:
        return []
    return [
        f"{what} has no watchdog: if this computer hangs or loses the device, the outputs "
        "keep their last values. Protect heaters with a thermal cut-out"
    ]
