"""The keys that all Modbus devices share."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import pydantic

from controller.driver import Device, DeviceSettings, Section, Tag
from controller.errors import BadInput, SettingsError
from controller.settings import Duration, PositiveDuration, Settings, Switch, Whole
from controller.tags import Order, TagSettings
from io_drivers.modbus.fields import Field, parse_address

Count = Annotated[Whole, pydantic.Field(ge=1)]


class Quirks(Settings):
    """How the emulator plays this device. A driver never reads them."""

    reply_delay: Annotated[Duration, pydantic.Field(le=60)] = 0.0
    request_gap: Duration = 0.0
    lose_every: Count | None = None
    busy_every: Count | None = None
    busy_for: Duration = 0.0
    accept_every: Count | None = None
    write_limit: Count | None = None
    echo: Switch = False
    connect_delay: Duration = 0.0
    idle_timeout: PositiveDuration | None = None
    max_connections: Count | None = None


class ModbusSettings(DeviceSettings):
    unit_id: Annotated[Whole, pydantic.Field(ge=0, le=255)] = 1
    word_order: Order = "big"
    byte_order: Order = "big"
    max_gap: Annotated[Whole, pydantic.Field(ge=0, le=123)] = 8
    max_registers: Annotated[Whole, pydantic.Field(ge=1, le=125)] = 125
    write_function: Literal["auto", "single", "multiple"] = "auto"
    request_gap: Annotated[Duration, pydantic.Field(le=2)] = 0.0
    connect_delay: Annotated[Duration, pydantic.Field(le=5)] = 0.0
    quirks: Quirks | None = None
    habits: Quirks | None = None  # the earlier name of `quirks`

    @property
    def has_quirks(self) -> bool:
        return bool(self.quirks or self.habits)

    def refuse_quirks(self, link: str, *keys: str) -> None:
        if self.quirks and self.habits:
            raise SettingsError(("habits",), 'this is the earlier name of "quirks". Keep only one')
        for key in keys:
            if (given := self.quirks or self.habits) and key in given.model_fields_set:
                table = "quirks" if self.quirks else "habits"
                raise SettingsError((table, key), f"{link} does not have this quirk")

    def complete(self, tag: TagSettings, section: Section) -> dict[str, object]:
        try:
            is_bit = parse_address(tag.address).is_bit
        except BadInput:
            return {}  # the driver reports it, with its place in the file
        return {} if tag.type else {"type": "bool" if is_bit else "uint16"}

    def heartbeat_tag(self) -> TagSettings:
        tag = TagSettings(address=self.heartbeat or "")
        return tag.changed(**self.complete(tag, "outputs"))

    def fields(self, tags: Sequence[Tag]) -> list[Field]:
        return [Field(tag, self.word_order, self.byte_order) for tag in tags]


def fields_by_unit(devices: Sequence[Device[Any]]) -> dict[int, tuple[list[Field], list[Field]]]:
    """The inputs and outputs of each unit. Two devices may name one unit, to poll at two rates."""
    units: dict[int, tuple[list[Field], list[Field]]] = {}
    for device in devices:
        inputs, outputs = units.setdefault(device.settings.unit_id, ([], []))
        inputs += device.settings.fields(device.inputs)
        outputs += device.settings.fields(device.outputs)
    return units
