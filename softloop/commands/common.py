"""Arguments and output that several commands share."""

import argparse
import getpass
import json
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from controller.durations import parse_duration, parse_number
from controller.errors import BadInput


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


def add_connection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--url", default="opc.tcp://127.0.0.1:4840", help="default: %(default)s")
    parser.add_argument(
        "--user", help="log in; the password is asked for, or taken from SOFTLOOP_PASSWORD"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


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


def finite(value: object) -> object:
    """A copy for JSON, with None for each number that is not finite."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def format_table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns. Numbers get five digits and None a dash."""

    def text(cell: object) -> str:
        return "-" if cell is None else f"{cell:.5g}" if isinstance(cell, float) else str(cell)

    cells = [[text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
