"""softloop replay"""

import argparse
import contextlib
import csv
from dataclasses import asdict
from pathlib import Path

from softloop.commands import common
from softloop.formatting import format_table, time_heading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser, optional=True)
    common.add_state_dir(parser)
    common.add_range(parser)
    parser.add_argument("--as-recorded", action="store_true", help="use the file as it was then")
    parser.add_argument(
        "--csv", type=Path, metavar="OUT", help="write recorded and replayed values"
    )
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from softloop.config.loader import load
    from softloop.history.export import chosen_range, timestamp
    from softloop.history.reader import History
    from softloop.history.replay import Compared, replay
    from softloop.storage.folder import StateFolder

    config = load(args.file) if args.file and not args.as_recorded else None
    with contextlib.ExitStack() as stack:
        history = stack.enter_context(History(StateFolder.of(args.file, args.state_dir).history))
        names: list[str] = []

        def write_row(when: float, compared: Compared) -> None:
            if not names:
                names.extend(compared)
                writer.writerow(
                    [time_heading(names), *(c for n in names for c in (n, f"{n} replayed"))]
                )
            writer.writerow(
                [timestamp(when), *(v for n in names for v in compared.get(n, ("", "")))]
            )

        if args.csv:
            writer = csv.writer(
                stack.enter_context(open(args.csv, "w", encoding="utf-8", newline=""))
            )
        start, end = chosen_range(history, args.since, args.until)
        result = replay(history, config, start, end, write_row if args.csv else None)
    if args.json:
        common.print_json({"identical": not result.differences, **asdict(result)})
        return 0
    for note in result.notes:
        print(f"note: {note}")
    if result.skipped:
        print(f"note: {result.skipped} scans have no checkpoint before them, and were left out")
    if not result.differences:
        print(f"{result.scans} scans replayed: every block and output is identical")
        return 0
    print(f"{result.scans} scans replayed, and these differ:")
    header = ("signal", "first at", "recorded", "replayed", "scans", "largest difference")
    rows = [
        (
            name,
            timestamp(found.first_time),
            found.recorded,
            found.replayed,
            found.scans,
            found.largest,
        )
        for name, found in result.differences.items()
    ]
    print(format_table([header, *rows]))
    return 0
