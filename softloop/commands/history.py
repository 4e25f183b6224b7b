"""softloop history"""

import argparse
import contextlib
import sys
from pathlib import Path

from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    export = actions.add_parser("export", help="write CSV, a row per scan")
    export.add_argument("--paths", nargs="+", metavar="PATH", help="default: tags and setpoints")
    export.add_argument("--csv", "--output", "-o", type=Path, metavar="OUT", help="default: print")
    events = actions.add_parser("events", help="list changes and alarms")
    for action in (export, events):
        common.add_file(action, optional=True)
        common.add_state_dir(action)
        common.add_range(action)


def run(args: argparse.Namespace) -> int:
    from softloop.config.text import parse_toml
    from softloop.history.export import chosen_range, csv_text, timestamp
    from softloop.history.reader import History
    from softloop.storage.folder import StateFolder

    with History(StateFolder.of(args.file, args.state_dir).history) as history:
        start, end = chosen_range(history, args.since, args.until)
        if args.action == "events":
            for event in history.events(start, end):
                print(timestamp(event.pop("time")), *event.values())
            return 0
        paths = [path for given in args.paths or () for path in given.split(",")]
        if not paths:
            layout = history.layouts()[-1]
            tables = parse_toml(layout.text, layout.file)
            paths = [*tables.get("inputs", ()), *tables.get("outputs", ())]
            paths += [path for path in layout.points if path.endswith(".setpoint")]
        history.check_paths(paths)
        with contextlib.ExitStack() as stack:
            out = sys.stdout
            if args.csv:
                out = stack.enter_context(open(args.csv, "w", encoding="utf-8", newline=""))
            out.writelines(csv_text(history, paths, start, end))
    return 0
