"""The keys of an `iio` device, its addresses, and what is known of some chips."""

import re
from collections.abc import Hashable
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, model_validator

from controller.driver import Section, Tag
from controller.errors import SettingsError
from controller.settings import Number, Positive, PositiveDuration, Text
from controller.tags import TagSettings
from io_drivers.emulated_wire import WiredSettings
from io_drivers.iio.chips import part_of

_ADDRESS = re.compile(
    r"(?:in_|out_)?(?P<name>(?P<kind>[a-z]+):?[0-9]{0,3}(?:-[a-z]+[0-9]{1,3})?(?:_[a-z0-9]+)*?)"
    r"(?:_raw|_input)?"
)
_BITS = {
    **dict.fromkeys(("mcp3001", "mcp3002", "mcp3004", "mcp3008"), 10),
    **dict.fromkeys(("mcp3201", "mcp3202", "mcp3204", "mcp3208", "mcp4725", "mcp4726"), 12),
}


class Channel(NamedTuple):
    name: str  # as in the kernel's file names: "voltage0", "temp_ambient", "pwm1"
    kind: str  # "voltage", "temp", "pwm"


def parse_channel(address: str) -> Channel | None:
    match = _ADDRESS.fullmatch(address.strip().lower())
    return Channel(match["name"].replace(":", ""), match["kind"]) if match else None


def channel_of(tag: Tag, kinds: tuple[str, ...]) -> Channel:
    channel = parse_channel(tag.settings.address)
    if not channel or channel.kind not in kinds or channel.name == "pwm":
        examples = '"voltage0" or "pwm0"' if "pwm" in kinds else '"voltage0", "temp" or "fan1"'
        raise tag.error(
            f'"{tag.settings.address[:40]}" will not do here: expected a channel such as '
            f'{examples}. "softloop probe" lists the channels of each chip'
        )
    return channel


def bits_of(chip: str) -> int | None:
    """For the converters whose full scale is the voltage at one of their pins."""
    return _BITS.get(part_of(chip))


class IioSettings(WiredSettings):
    chip: Annotated[Text, Field(min_length=1)]
    bus: Text | None = None
    folder: Text | None = None
    timeout: PositiveDuration = 1.0  # an ADS1115 at its slowest takes 0.6 s for four channels
    reference_voltage: Positive | None = None
    reference_resistor: Positive | None = None
    rtd_resistance: Positive = 100.0
    pwm_frequency: Annotated[Number, Field(ge=0.5, le=1e6)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _spare_a_max6675(cls, table: Any) -> Any:
        # A read aborts its conversion, so one that is read too often repeats an old value.
        is_max6675 = isinstance(table, dict) and part_of(str(table.get("chip"))) == "max6675"
        return {"poll_period": 0.5} | table if is_max6675 else table

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        if self.reference_voltage and not bits_of(self.chip):
            raise SettingsError(("reference_voltage",), f"only these take it: {', '.join(_BITS)}")
        if part_of(self.chip) == "max31865" and not self.reference_resistor:
            raise SettingsError(
                ("reference_resistor",),
                "a MAX31865 needs this key: the ohms of its board's resistor, often 430 or 4300",
            )
        if self.reference_resistor and not 1 < self.reference_resistor / self.rtd_resistance <= 10:
            raise SettingsError(
                ("reference_resistor",),
                f"it does not suit an rtd_resistance of {self.rtd_resistance:g}: expected about "
                "four times that. For a Pt1000, add rtd_resistance = 1000",
            )
        return self

    def link(self) -> Hashable:
        return self.folder, part_of(self.chip), self.bus

    def complete(self, tag: TagSettings, section: Section) -> dict[str, object]:
        channel = parse_channel(tag.address)
        is_duty = channel and channel.kind == "pwm"
        return {"raw_range": (0, 1)} if is_duty and tag.range and not tag.raw_range else {}
