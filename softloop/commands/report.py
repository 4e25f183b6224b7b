"""softloop report"""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from controller.durations import format_duration
from controller.errors import BadInput
from softloop.commands import common
from softloop.formatting import format_table, printable

if TYPE_CHECKING:
    from softloop.report.assess import Report
    from softloop.report.records import RecordedLoops

_LOG_OPTIONS = ("loop", "auto", "limits", *common.LOG_OPTIONS)
_HISTORY_OPTIONS = ("state_dir", "emulated", "real")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, nargs="?", help="a controller's TOML file, for its history; or a log")
    common.add_range(parser)
    add(
        "--deadband",
        type=common.number,
        metavar="U",
        help="a smaller turn of an output is no reversal (default: 0.5 %% of its span)",
    )
    common.add_json(parser)
    common.add_state_dir(parser)
    common.add_kind_of_run(parser)
    add = parser.add_argument_group("for a log").add_argument
    add(
        "--loop",
        nargs="+",
        action="append",
        metavar="C",
        help='the columns PV SETPOINT OUTPUT [MODE], with "-" for one not logged; may be repeated',
    )
    add("--auto", nargs="+", metavar="VALUE", help="what the mode column reads in auto")
    add("--limits", nargs=2, type=common.number, metavar=("LOW", "HIGH"), help="of the outputs")
    common.add_log_options(add)


def run(args: argparse.Namespace) -> int:
    from softloop.report.assess import assess

    is_log = args.file is not None and args.file.suffix.lower() != ".toml"
    for option in _HISTORY_OPTIONS if is_log else _LOG_OPTIONS:
        if getattr(args, option):
            source = "a controller's history" if is_log else "a log"
            raise BadInput(f"--{option.replace('_', '-')} is only for {source}")
    if args.limits and args.limits[0] >= args.limits[1]:
        raise BadInput("--limits: the low one must be below the high one")
    if args.deadband is not None and args.deadband < 0:
        raise BadInput("--deadband cannot be negative")
    report = assess(_log(args) if is_log else _history(args), args.limits, args.deadband)
    if args.json:
        common.print_json(dataclasses.asdict(report))
    else:
        _print(report)
    return 0


def _log(args: argparse.Namespace) -> "RecordedLoops":
    from softloop.identification.log import open_log
    from softloop.report.from_log import LoopReader

    with open_log(args.file, **common.given(args, *common.LOG_OPTIONS)) as reader:
        return LoopReader(reader, args.loop or (), args.auto or ()).read(args.since, args.until)


def _history(args: argparse.Namespace) -> "RecordedLoops":
    from softloop.history.reader import History
    from softloop.report.from_history import read_history
    from softloop.storage.folder import StateFolder

    emulated = args.emulated if args.emulated or args.real else None
    with History(StateFolder.of(args.file, args.state_dir).history, emulated) as history:
        return read_history(history, args.since, args.until)


def _print(report: "Report") -> None:
    def short(value: float | None) -> float | None:
        return None if value is None else float(f"{value:.3g}")

    header = "loop", "auto %", "at limit %", "mean error", "rms error", "travel/h", "reversals/h"
    rows: list[list[object]] = [[*header, "oscillation"]]
    for loop in report.loops:
        figures = loop.auto_percent, loop.limit_percent, loop.mean_error, loop.rms_error
        rates = loop.travel_per_hour, loop.reversals_per_hour
        periods = [format_duration(float(f"{o.period:.3g}")) for o in loop.oscillations]
        rows.append([loop.name, *map(short, (*figures, *rates)), ", ".join(periods) or "none"])
    covered = f"It covers {format_duration(float(f'{report.duration:.3g}'))}."
    print(*map(printable, report.notes), covered, "", format_table(rows), "", sep="\n")
    troubled = [loop for loop in report.loops if loop.findings]
    print("Needs attention, most first:" if troubled else "No loop stands out.")
    for rank, loop in enumerate(troubled, 1):
        print(printable(f"{rank}. {loop.name}"))
        print(*(f"   {printable(finding)}" for finding in loop.findings), sep="\n")
    if any(found.shared_with for loop in troubled for found in loop.oscillations):
        print("\nA shared period does not show which loop drives it, or that any of them does.")
