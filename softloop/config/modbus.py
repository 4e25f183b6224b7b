"""The `[modbus]` table."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from controller.errors import BadInput, Location, SettingsError
from controller.points import Point
from controller.settings import Number, Settings, Switch, Text
from controller.tags import DataType, Order
from io_drivers.modbus.fields import WRITABLE_TABLES, Address, parse_address
from softloop.config.listed_paths import MOST_PATHS, Paths, check_writable, point_at
from softloop.config.sections import Port, is_loopback


def _address(given: object) -> Address:
    address = given if isinstance(given, Address) else parse_address(str(given))
    if address.bit is not None:
        raise BadInput('the server has no bits within registers: use "coil:N" or "discrete:N"')
    return address


def _list_of_entries(given: object) -> object:
    if isinstance(given, dict):
        raise BadInput('expected a list such as [{ path = "level", address = "input:0" }]')
    return given


ServedAddress = Annotated[Address, PlainValidator(_address)]


class MapEntry(Settings):
    path: Text
    address: ServedAddress
    type: DataType | None = None
    scale: Annotated[Number, Field(ge=1e-9)] = 1.0
    quality: ServedAddress | None = None

    @model_validator(mode="after")
    def _check_type(self) -> Self:
        if self.address.is_bit and self.data_type != "bool":
            raise SettingsError(("type",), f'{self.address} is one bit, so its type must be "bool"')
        if self.address.number + self.size > 65536:
            raise SettingsError(
                ("address",), f"a {self.data_type} here runs past the last register"
            )
        return self

    @property
    def data_type(self) -> DataType:
        return self.type or ("bool" if self.address.is_bit else "float32")

    @property
    def size(self) -> int:
        """In registers, or bits."""
        return {"32": 2, "64": 4}.get(self.data_type[-2:], 1)


class ModbusServerSettings(Settings):
    enabled: Switch = True
    host: Text = "127.0.0.1"
    port: Port = 5502
    word_order: Order = "big"
    on_bad: Literal["marker", "exception"] = "marker"
    map: Annotated[
        tuple[MapEntry, ...],
        BeforeValidator(_list_of_entries),
        Field(min_length=1, max_length=MOST_PATHS),
    ]
    writable: Paths = ()

    @model_validator(mode="after")
    def _check_overlaps(self) -> Self:
        users: dict[Address, str] = {}
        for index, entry in enumerate(self.map):
            table, first, _ = entry.address
            places = [("address", Address(table, first + n)) for n in range(entry.size)]
            for key, address in places + [("quality", q) for q in [entry.quality] if q]:
                if address in users:
                    raise SettingsError(("map", index, key), f"{address} is {users[address]}")
                users[address] = (
                    f"taken by {entry.path}, a {entry.data_type} at {entry.address}"
                    if key == "address"
                    else f"the quality of {entry.path}"
                )
        return self

    def may_write(self, entry: MapEntry) -> bool:
        return entry.path in self.writable and entry.address.table in WRITABLE_TABLES

    def check_paths(self, points: dict[str, Point]) -> None:
        for index, entry in enumerate(self.map):
            point = point_at(points, entry.path, ("modbus", "map", index, "path"))
            if entry.data_type == "bool" and point.kind != "bool":
                cause = f"{entry.path} is not on or off, so it needs a register and a number's type"
                raise SettingsError(("modbus", "map", index, "address"), cause)
            if entry.scale != 1 and point.kind in ("bool", "choice"):
                raise SettingsError(("modbus", "map", index, "scale"), "only a number has a scale")
        check_writable(points, self.writable, "modbus")
        reachable = {entry.path for entry in self.map if self.may_write(entry)}
        for index, path in enumerate(self.writable):
            if path not in reachable:
                cause = f'the map must give {path} an address "holding:N" or "coil:N"'
                raise SettingsError(("modbus", "writable", index), cause)

    def doubts(self) -> Iterator[tuple[Location, str]]:
        if self.enabled and self.writable and not is_loopback(self.host):
            yield ("modbus", "writable"), "anyone who reaches this port can write these paths"
