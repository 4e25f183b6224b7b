"""softloop modbus-map"""

import argparse
from typing import Any

from controller.errors import BadInput
from softloop.commands import common
from softloop.formatting import format_table, printable

_FIRST_DIGITS = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from controller.point_table import PointTable
    from io_drivers.modbus.fields import Address
    from softloop.config.loader import load
    from softloop.config.served_paths import served_points
    from softloop.gateway.modbus.registers import ENCODINGS

    config = load(args.file)
    if not (settings := config.modbus):
        raise BadInput(f"{args.file} has no [modbus] table, so it serves no registers")
    plants = PointTable(config.process().plants.values())
    points = served_points(config, config.program().table, plants)
    rows: dict[Address, dict[str, Any]] = {}
    for entry in settings.map:
        point, bad = (
            points[entry.path],
            f"{ENCODINGS[entry.data_type].marker}".replace("nan", "NaN"),
        )
        if entry.address.is_bit:
            bad = "0" if entry.quality else "exception 4"
        rows[entry.address] = {
            "path": entry.path,
            "type": entry.data_type,
            "scale": entry.scale,
            "unit": point.unit,
            "access": "write" if settings.may_write(entry) else "read",
            "when_bad": "exception 4" if settings.on_bad == "exception" else bad,
            "codes": ", ".join(f"{code} {word}" for code, word in enumerate(point.choices)),
        }
        if entry.quality:
            quality = {"type": "bool", "scale": 1.0, "unit": "", "access": "read", "when_bad": "0"}
            rows[entry.quality] = {"path": entry.path, **quality, "codes": "0 bad, 1 good"}
    table = [
        {"address": str(at), "number": f"{_FIRST_DIGITS[at.table]}{at.number + 1:05}", **rows[at]}
        for at in sorted(rows, key=lambda at: (_FIRST_DIGITS[at.table], at.number))
    ]
    if args.json:
        server = {key: getattr(settings, key) for key in ("host", "port", "word_order")}
        common.print_json(server | {"map": table})
        return 0
    first = "high" if settings.word_order == "big" else "low"
    print(f"{printable(settings.host)} port {settings.port}, any unit id, {first} word first\n")
    heads = [key.replace("_", " ") for key in table[0]]
    print(format_table([heads, *(list(row.values()) for row in table)]))
    return 0
