"""`softloop probe`: list the ports and chips, search a port, or read each input of a file once."""

import argparse
import json
import re
import sys
from typing import TYPE_CHECKING

from controller.errors import BadInput
from softloop.commands.common import add_file, add_json, print_json
from softloop.formatting import format_table, printable

if TYPE_CHECKING:
    from io_drivers.iio.chips import Chip
    from softloop.probe import DeviceReport, Port


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file(parser, optional=True)
    add_json(parser)
    search = parser.add_argument_group("finding a Modbus unit's settings")
    search.add_argument(
        "--search", metavar="PORT", help="try baud rates, parities and unit ids on this serial port"
    )
    search.add_argument("--baud", type=int, help="try only this baud rate")
    search.add_argument("--units", metavar="N[-M]", help="try only these unit ids (default 1-247)")
    search.add_argument(
        "--timeout", metavar="TIME", help="how long to wait for each answer (default 100ms)"
    )


def run(args: argparse.Namespace) -> int:
    import asyncio
    from dataclasses import asdict

    from io_drivers.iio.chips import list_chips
    from softloop.probe import probe, serial_ports

    if args.search is not None:
        return _search(args)
    if (args.baud, args.units, args.timeout) != (None, None, None):
        raise BadInput("--baud, --units and --timeout need --search PORT")
    ports, chips, devices = serial_ports(), list_chips(), []
    if args.file:
        from softloop.config.loader import load

        if not (links := load(args.file).links()):
            raise BadInput(f"{args.file}: there is nothing to probe. Add a [devices.NAME] table")
        devices = asyncio.run(probe(links))
    readings = [reading for device in devices for reading in device.readings]
    if args.json:
        print_json(
            {
                "ports": [asdict(port) for port in ports],
                "chips": [asdict(chip) for chip in chips],
                "devices": {
                    d.name: {
                        key: getattr(d, key)
                        for key in ("driver", "error", "round_trip_ms", "hints")
                    }
                    for d in devices
                },
                "inputs": {reading.name: asdict(reading) for reading in readings},
            }
        )
    else:
        print(_devices_text(devices) if args.file else _ports_text(ports) + _chips_text(chips))
    return int(any(d.error for d in devices) or any(r.quality == "bad" for r in readings))


def _search(args: argparse.Namespace) -> int:
    import asyncio

    from controller.driver import DeviceError
    from io_drivers.modbus.search import Search

    if args.file:
        raise BadInput("--search takes a port, and no file")
    search = Search(args.search, args.baud, _unit_ids(args.units or "1-247"), args.timeout)
    try:
        asyncio.run(search.run(lambda step: print(step, file=sys.stderr, flush=True)))
    except DeviceError as error:
        raise BadInput(str(error)) from None
    except KeyboardInterrupt:
        if not search.found:
            raise
    if args.json:
        print_json({"found": search.found})
    elif search.found:
        print("\n\n".join(map(_device_table, search.found)))
    else:
        print(
            f"No unit answered on {args.search}. Check its power and whether A and B are swapped. "
            "A slow one needs --timeout 600ms"
        )
    return int(not search.found)


def _unit_ids(text: str) -> range:
    if match := re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", text):
        first, last = int(match[1]), int(match[2] or match[1])
        if 1 <= first <= last <= 255:
            return range(first, last + 1)
    raise BadInput(f'--units takes ids from 1 to 255, such as "7" or "1-32", not "{text[:40]}"')


def _device_table(keys: dict[str, object]) -> str:
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
    return "\n".join((f"[devices.unit_{keys['unit_id']}]", *lines))


def _ports_text(ports: "list[Port]") -> str:
    if not ports:
        return "No serial ports found. Is the device plugged in, with a cable that carries data?"
    rows = [(port.port, port.description or None, port.stable_name) for port in ports]
    lines = [format_table([("port", "description", "stable name"), *rows])]
    if denied := [port.port for port in ports if not port.permitted]:
        lines.append(
            f"\nYou may not open {', '.join(denied)}. Join the dialout group with "
            '"sudo usermod -aG dialout $USER", then log in again.'
        )
    return "\n".join(lines)


def _chips_text(chips: "list[Chip]") -> str:
    rows = [(chip.driver, chip.chip, chip.bus or None, " ".join(chip.addresses)) for chip in chips]
    return "\n\n" + format_table([("driver", "chip", "bus", "addresses"), *rows]) if rows else ""


def _devices_text(devices: "list[DeviceReport]") -> str:
    rows: list[tuple[object, ...]] = [
        ("input", "device", "address", "raw", "value", "unit", "quality", "round trip")
    ]
    notes = []
    for device in devices:
        if device.error or not device.readings:
            notes.append(f"device {device.name}: {device.error or 'opened; it has no inputs'}")
        notes += [f"device {device.name}: {hint}" for hint in device.hints]
        for r in device.readings:
            raw, value = (None, None) if r.raw != r.raw else (f"{r.raw:.10g}", r.value)
            took = None if r.round_trip_ms is None else f"{r.round_trip_ms:.1f} ms"
            rows.append((r.name, r.device, r.address, raw, value, r.unit, r.quality, took))
            if not device.error:
                notes += [f"{r.name}: {note}" for note in (r.problem, *r.hints) if note]
    return "\n\n".join(filter(None, (format_table(rows), "\n".join(map(printable, notes)))))
