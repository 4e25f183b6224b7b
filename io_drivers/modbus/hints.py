"""Guesses at why a Modbus reading looks wrong, by trying the usual mistakes. It only reads."""

import asyncio
import itertools
from typing import TYPE_CHECKING, Any

from controller.driver import DeviceError
from controller.tags import InputSettings
from io_drivers.modbus.fields import Address, Field
from io_drivers.modbus.messages import Refusal, read_request

if TYPE_CHECKING:
    from io_drivers.modbus.unit import ModbusUnit

# Floats with their bytes in the wrong order are nearly always beyond these.
_TINY, _HUGE = 1e-6, 1e9
_USUAL_CODES = (32767, -32768)
_CONNECT_DELAY = 2.0
_SIBLING_TABLES = {"input": "holding", "holding": "input", "coil": "discrete", "discrete": "coil"}
_SIBLING_TYPES = {"uint16": "int16", "uint32": "int32", "int16": "uint16", "int32": "uint32"}


def is_believable(field: Field, raw: float) -> bool:
    settings = field.tag.settings
    assert isinstance(settings, InputSettings)
    if settings.cold_junction_input:  # its value depends on another input
        return raw == raw
    low, high = settings.plausible
    odd_float = field.is_float and (
        0 < abs(raw) < _TINY or (abs(raw) > _HUGE and not settings.range)
    )
    return low <= settings.to_value(raw) <= high and not odd_float


async def link_hints(unit: "ModbusUnit[Any]") -> list[str]:
    """The keys that a connected unit's quirks call for."""
    if not (fields := unit.inputs or unit.outputs):
        return []
    first, settings = fields[0], unit.settings
    request = read_request(first.table, first.start, first.end - first.start)
    for attempt in range(unit.probing_reads or not unit.inputs):
        try:
            await unit.exchange(request)
        except DeviceError as error:
            if not (attempt or unit.inputs):
                return [f"a read of {first.address} failed: {error}"]
    if (gap := unit.timing.learnt_gap) > settings.request_gap:
        return [f'it misses requests that follow closely. Set request_gap = "{1000 * gap:g}ms"']
    return []


async def connect_delay_hints(unit: "ModbusUnit[Any]") -> list[str]:
    """For a unit that gave no answer: whether it does once the link has been open for a while."""
    if unit.settings.connect_delay or not unit.inputs or not unit.timing.failures:
        return []
    try:
        await unit.disconnect()
        await unit.connect()
        await asyncio.sleep(_CONNECT_DELAY)
        await unit.read()
    except DeviceError:
        return []
    return [f'it answers after a wait. Set connect_delay = "{_CONNECT_DELAY:g}s"']


async def hints_for(unit: "ModbusUnit[Any]", field: Field, raw: float) -> list[str]:
    """The changes to this input's keys that would give a believable reading."""
    if is_believable(field, raw) or _is_code(field, raw):
        return []
    if raw in _USUAL_CODES and not field.is_float:
        return [f"a code for a broken sensor? If the manual says so, set bad_values = [{raw:g}]"]
    hints = []
    for why, changes in _suspects(field):
        try:
            other = Field(
                field.tag._replace(settings=field.tag.settings.changed(**changes)),
                field.word_order,
                field.byte_order,
            )
            data = await unit.fetch(read_request(other.table, other.start, other.end - other.start))
        except (Refusal, ValueError):
            continue
        except DeviceError:
            break
        reading = other.decode(data, other.start)
        # Unused registers read 0, so that says little unless the tag's own were refused.
        if is_believable(other, reading) and (reading or field.name in unit.problems):
            keys = " and ".join(f'{key} = "{value}"' for key, value in changes.items())
            value = other.tag.settings.to_value(reading)
            hints.append(f"{why}? With {keys} it reads {value:.6g}")
    return hints or ["this reading looks wrong. Check address, type, word order and raw_range"]


def _is_code(field: Field, raw: float) -> bool:
    settings = field.tag.settings
    return isinstance(settings, InputSettings) and raw in settings.bad_raws


def _suspects(field: Field) -> list[tuple[str, dict[str, object]]]:
    suspects: list[tuple[str, dict[str, object]]] = []
    orders = {"word_order": field.word_order} if field.end - field.start > 1 else {}
    if field.type != "bool":
        orders["byte_order"] = field.byte_order
    for count in (1, 2):
        for keys in itertools.combinations(orders, count):
            why = "wrong " + " and ".join(keys).replace("_", " ")
            suspects.append((why, {k: "little" if orders[k] == "big" else "big" for k in keys}))
    if field.type in _SIBLING_TYPES:
        suspects.append(("wrong sign", {"type": _SIBLING_TYPES[field.type]}))
    table, number, bit = field.address
    for step in (-1, 1):
        suspects.append(
            ("address off by one", {"address": str(Address(table, number + step, bit))})
        )
    sibling = Address(_SIBLING_TABLES[table], number, bit)
    return [*suspects, ("wrong table", {"address": str(sibling)})]
