"""softloop compare: every rule, predictor and MPC on one plant."""

import argparse
from dataclasses import asdict
from pathlib import Path

from softloop.commands.common import add_json, duration, number, print_json
from softloop.formatting import format_table
from softloop.tuning import terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, metavar="M", help='the plant, as in "2*exp(-3s)/(10s+1)"')
    add("--rules", nargs="+", metavar="R", help="rules of softloop tune, or mpc (default: all)")
    add("--report", "--html", type=Path, metavar="OUT.html", help="write a report with plots")
    terminal.add_time_unit(parser)
    add_json(parser)

    add = parser.add_argument_group("the cases").add_argument
    add("--gain-error", type=number, default=0.2, metavar="F", help="default: 0.2, for 20 %% more")
    add("--delay-error", type=duration, metavar="T", help="default: a quarter of the dead time")
    add("--noise", type=number, metavar="X", help="standard deviation (default: 1 %% of the step)")

    add = parser.add_argument_group("the test").add_argument
    add("--setpoint-step", type=number, default=1.0, metavar="X", help="default: 1")
    add("--load-step", type=number, metavar="X", help="on the plant's input, halfway")
    add("--limits", type=number, nargs=2, metavar=("LOW", "HIGH"), help="of the output, from rest")
    add("--sample-time", type=duration, metavar="T", help="the controllers' period")
    add("--duration", type=duration, metavar="T", help="of each run")


def run(args: argparse.Namespace) -> int:
    from softloop.tuning.compare import compare
    from softloop.tuning.report import describe, table_rows

    result = compare(
        terminal.model_of(args.model, args),
        rules=args.rules,
        gain_error=args.gain_error,
        delay_error=args.delay_error,
        noise=args.noise,
        setpoint_step=args.setpoint_step,
        load_step=args.load_step,
        limits=args.limits,
        sample_time=args.sample_time,
        duration=args.duration,
        report=args.report,
        progress=terminal.progress_on_stderr("controllers tried"),
    )
    if args.json:
        print_json(asdict(result))
        return 0
    print(describe(result), format_table(table_rows(result)), sep="\n\n")
    for name, reason in result.skipped.items():
        print(f"skipped {name}: {reason}")
    return 0
