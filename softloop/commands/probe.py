"""`softloop probe`: list the serial ports, or read each input of a file once."""

import argparse
from typing import TYPE_CHECKING

from controller.errors import BadInput
from softloop.commands.common import add_file, add_json, print_json
from softloop.formatting import format_table

if TYPE_CHECKING:
    from softloop.probe import DeviceReport, Port


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file(parser, optional=True)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    import asyncio
    from dataclasses import asdict

    from softloop.probe import probe, serial_ports

    ports, devices = serial_ports(), []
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
                "devices": {
                    d.name: {"driver": d.driver, "error": d.error, "round_trip_ms": d.round_trip_ms}
                    for d in devices
                },
                "inputs": {reading.name: asdict(reading) for reading in readings},
            }
        )
    else:
        print(_devices_text(devices) if args.file else _ports_text(ports))
    return int(any(d.error for d in devices) or any(r.quality == "bad" for r in readings))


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


def _devices_text(devices: "list[DeviceReport]") -> str:
    rows: list[tuple[object, ...]] = [
        ("input", "device", "address", "raw", "value", "unit", "quality", "round trip")
    ]
    notes = []
    for device in devices:
        if device.error or not device.readings:
            notes.append(f"device {device.name}: {device.error or 'opened; it has no inputs'}")
        for r in device.readings:
            raw, value = (None, None) if r.raw != r.raw else (f"{r.raw:.10g}", r.value)
            took = None if r.round_trip_ms is None else f"{r.round_trip_ms:.1f} ms"
            rows.append((r.name, r.device, r.address, raw, value, r.unit, r.quality, took))
            if not device.error:
                notes += [f"{r.name}: {note}" for note in (r.problem, *r.hints) if note]
    return "\n\n".join(filter(None, (format_table(rows), "\n".join(notes))))
