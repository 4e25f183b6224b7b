"""softloop test"""

from __future__ import annotations

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from controller.errors import BadInput
from softloop.commands import common

if TYPE_CHECKING:
    from softloop.bench.recording import Recording
    from softloop.config.model import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    ways = parser.add_mutually_exclusive_group()
    ways.add_argument(
        "--emulate", action="store_true", help="through the real processes and protocols"
    )
    ways.add_argument(
        "--external", action="store_true", help="judge another controller on the emulator"
    )
    common.add_speed(parser)
    parser.add_argument("--host", help="with --external, listen here (default: loopback)")
    parser.add_argument(
        "--wait", type=common.duration, metavar="T", help="for its first write (default: 1min)"
    )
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
    from softloop.config.loader import load

    if args.speed and not args.emulate:
        raise BadInput("--speed needs --emulate: no other test follows softloop's clock")
    if not args.external and (args.host, args.wait) != (None, None):
        raise BadInput("--host and --wait need --external")
    if args.external and args.stress:
        raise BadInput(
            "--stress tries the file's own blocks, so it cannot judge another controller"
        )
    for path in (args.junit, args.report):
        if path and not path.parent.is_dir():
            raise BadInput(f"{path}: there is no such folder")
    config = load(args.file)
    duration = require_expectations(config)
    recording, notes = _record(args, config, duration)
    outcome = reports.Outcome(config, recording, judge(config, recording), notes=notes)
    if args.stress:
        from softloop.bench.stress import Stress

        stress = Stress(config, duration, args.seed)
        outcome.stress, outcome.unguarded = list(stress.verdicts()), stress.unguarded
        outcome.not_judged = list(stress.not_judged())
    if args.junit:
        reports.write_junit(outcome, args.junit)
    if args.report:
        reports.write_html(outcome, args.report)
    has_failed = bool(outcome.counts["failed"])
    if args.json:
        groups = {"expectations": outcome.expectations, "stress": outcome.stress}
        verdicts = {key: [asdict(verdict) for verdict in group] for key, group in groups.items()}
        remarks = {key: getattr(outcome, key) for key in ("unguarded", "not_judged", "notes")}
        common.print_json({"passed": not has_failed, **verdicts, **remarks})
    else:
        print("\n".join(reports.as_text(outcome)))
    return int(has_failed)


def _record(
    args: argparse.Namespace, config: Config, duration: float
) -> tuple[Recording, list[str]]:
    """Play the scenario. Also returns notes on what was played otherwise than it is written."""
    if not (args.emulate or args.external):
        from softloop.bench.recording import Recording, paths_needed
        from softloop.simulation import simulate

        return Recording.of(simulate(config), paths_needed(config.scenario.expect)), []
    import logging

    from softloop.formatting import LineFormatter
    from softloop.runtime.logs import route_logs

    handler = logging.StreamHandler()
    handler.setFormatter(LineFormatter())
    route_logs(handler)
    notes = [
        f"the scenario's {key} can be played only in virtual time, and this test had none"
        for key in ("outages", "noise")
        if getattr(config.scenario, key)
    ]
    if args.external:
        from softloop.bench.external import record_external

        timeout = 60.0 if args.wait is None else args.wait
        recording, more = record_external(config, duration, args.host or "127.0.0.1", timeout)
        return recording, notes + more
    from softloop.bench.live import record_emulated
    from softloop.runtime.built_in import notes_on_speed

    notes += notes_on_speed(config) if args.speed else []
    notes += ["--stress ran in virtual time"] if args.stress else []
    return record_emulated(config, duration, args.speed), notes
