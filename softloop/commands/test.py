"""softloop test"""

import argparse
from dataclasses import asdict
from pathlib import Path

from controller.errors import BadInput
from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument(
        "--stress", action="store_true", help="also with other plants, noise and faults"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the moments of --stress")
    parser.add_argument("--junit", type=Path, metavar="OUT", help="write JUnit XML")
    parser.add_argument("--report", type=Path, metavar="OUT.html", help="write plots and verdicts")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from softloop.bench import reports
    from softloop.bench.judge import judge, require_expectations
    from softloop.bench.recording import Recording, paths_needed
    from softloop.config.loader import load
    from softloop.simulation import simulate

    for path in (args.junit, args.report):
        if path and not path.parent.is_dir():
            raise BadInput(f"{path}: there is no such folder")
    config = load(args.file)
    duration = require_expectations(config)
    recording = Recording.of(simulate(config), paths_needed(config.scenario.expect))
    outcome = reports.Outcome(config, recording, judge(config, recording))
    if args.stress:
        from softloop.bench.stress import Stress

        stress = Stress(config, duration, args.seed)
        outcome.stress, outcome.unguarded = list(stress.verdicts()), stress.unguarded
    if args.junit:
        reports.write_junit(outcome, args.junit)
    if args.report:
        reports.write_html(outcome, args.report)
    has_failed = bool(outcome.counts["failed"])
    if args.json:
        groups = {"expectations": outcome.expectations, "stress": outcome.stress}
        verdicts = {key: [asdict(verdict) for verdict in group] for key, group in groups.items()}
        remarks = {"unguarded": outcome.unguarded, "notes": outcome.notes}
        common.print_json({"passed": not has_failed, **verdicts, **remarks})
    else:
        print("\n".join(reports.as_text(outcome)))
    return int(has_failed)
