"""Arguments and output that several commands share."""

import argparse
import getpass
import json
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from controller.durations import parse_duration, parse_number
from controller.errors import BadInput
from softloop.formatting import finite

LOG_OPTIONS = ("time", "period", "time_unit", "decimal", "sheet")


def duration(text: str) -> float:
    """An argparse type: a duration that is not negative, in seconds."""
    try:
        seconds = parse_duration(text)
    except BadInput as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if seconds < 0:
        raise argparse.ArgumentTypeError("a duration cannot be negative")
    return seconds


def number(text: str) -> float:
    """An argparse type: a finite number."""
    try:
        value = parse_number(text)
    except BadInput as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError("the number must be finite")
    return value


def speed(text: str) -> float:
    """An argparse type."""
    if not 0.01 <= (value := number(text)) <= 100_000:
        raise argparse.ArgumentTypeError("a speed is from 0.01 to 100000")
    return value


def add_speed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--speed", type=speed, metavar="N", help="emulate N times faster than the clock"
    )


def add_file(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    parser.add_argument(
        "file", type=Path, nargs="?" if optional else None, help="the controller's TOML file"
    )


def add_state_dir(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state-dir",
        type=Path,
        metavar="D",
        help="folder of retained state, history and logins (default: one per file)",
    )


def add_range(parser: argparse.ArgumentParser) -> None:
    example = '"2026-03-01 22:00", or "2h" for two hours ago'
    parser.add_argument("--since", metavar="TIME", help=f"{example} (default: the latest run)")
    parser.add_argument("--until", metavar="TIME")


def add_kind_of_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--emulated", action="store_true", help="only runs against the emulator")
    add("--real", action="store_true", help="only runs against the devices")


def add_log_options(add: Callable[..., object]) -> None:
    add("--time", metavar="C", help="the time column: a name, or a position from 1")
    add("--period", type=duration, metavar="T", help="time between rows, if no column has it")
    add("--time-unit", metavar="U", help="of the time column (default: its header's)")
    add("--decimal", choices=["point", "comma"], help="for files where 1,234 is ambiguous")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def add_connection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--url",
        default=os.environ.get("SOFTLOOP_URL", "opc.tcp://127.0.0.1:4840"),
        help="default: SOFTLOOP_URL, else this machine's port 4840",
    )
    parser.add_argument(
        "--user", help="log in; the password is asked for, or taken from SOFTLOOP_PASSWORD"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that have a value, as keywords."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def password(prompt: str, *, confirm: bool = False) -> str:
    """From SOFTLOOP_PASSWORD, the terminal or standard input; arguments show in process lists."""
    if "SOFTLOOP_PASSWORD" in os.environ:
        return os.environ["SOFTLOOP_PASSWORD"]
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    typed = getpass.getpass(prompt)
    if confirm and getpass.getpass("Again: ") != typed:
        raise BadInput("the two passwords differ")
    return typed


def print_json(result: object) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(finite(result), indent=2))
