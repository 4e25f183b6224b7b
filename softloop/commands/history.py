"""softloop history"""

import argparse
import contextlib
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from controller.errors import Failure
from softloop.commands import common
from softloop.formatting import printable

if TYPE_CHECKING:
    from softloop.history.reader import History


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    export = actions.add_parser("export", help="write CSV, a row per scan")
    export.add_argument("--paths", nargs="+", metavar="PATH", help="default: tags and setpoints")
    export.add_argument("--csv", "--output", "-o", type=Path, metavar="OUT", help="default: print")
    export.add_argument(
        "--thinned", action="store_true", help="write the trend, which outlasts the single scans"
    )
    events = actions.add_parser("events", help="list changes, alarms and reloads")
    for action in (export, events):
        common.add_file(action, optional=True)
        common.add_state_dir(action)
        common.add_range(action)
        common.add_kind_of_run(action)


def run(args: argparse.Namespace) -> int:
    from softloop.history.export import chosen_range, timestamp
    from softloop.history.reader import History
    from softloop.storage.folder import StateFolder

    emulated = args.emulated if args.emulated or args.real else None
    with History(StateFolder.of(args.file, args.state_dir).history, emulated) as history:
        start, end = chosen_range(history, args.since, args.until)
        if history.run is not None:  # a run's events may lie before and after its scans
            start, end = 0.0, math.inf
        if emulated is None:
            _say_which_runs(history, start, end)
        if args.action == "events":
            for event in history.events(start, end):
                print(timestamp(event.pop("time")), *map(printable, event.values()))
        else:
            _export(history, args, start, end)
        if history.overtaken:
            raise Failure("rows are missing: the history dropped them before they could be read")
    return 0


def _say_which_runs(history: "History", start: float, end: float) -> None:
    if history.last_layout().emulated:
        _note("this was recorded against the emulator")
    elif history.run is None and history.has_runs(True, start, end):
        _note("runs against the emulator are left out; --emulated gives those")


def _export(history: "History", args: argparse.Namespace, start: float, end: float) -> None:
    from softloop.config.text import parse_toml
    from softloop.history.export import csv_text, thinned_csv_text, timestamp

    paths = [path for given in args.paths or () for path in given.split(",")]
    if not paths:
        layout = history.last_layout()
        tables = parse_toml(layout.text, layout.file)
        paths = [*tables.get("inputs", ()), *tables.get("outputs", ())]
        paths += [path for path in layout.points if path.endswith(".setpoint")]
    history.check_paths(paths)
    if not args.thinned and (until := history.thinned_until(start, end)):
        _note(f"scans up to {timestamp(until)} no longer fitted; --thinned gives their trend")
    with contextlib.ExitStack() as stack:
        out = sys.stdout
        if args.csv:
            out = stack.enter_context(open(args.csv, "w", encoding="utf-8", newline=""))
        out.writelines((thinned_csv_text if args.thinned else csv_text)(history, paths, start, end))


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)
