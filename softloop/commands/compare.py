"""softloop compare: every rule, predictor and MPC on one plant."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

from softloop.commands.bare_times import duration, naming_bare_times
from softloop.commands.common import add_json, given, number, print_json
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
    add("--gain-error", type=_share, default=0.2, metavar="F", help="default: 20%%, or 0.2")
    add("--lag-error", type=_share, default=0.0, metavar="F", help="on every lag, as in -20%%")
    add("--delay-error", type=duration, metavar="T", help="default: a quarter of the dead time")
    add("--noise", type=number, metavar="X", help="standard deviation (default: 1 %% of the step)")

    add = parser.add_argument_group("the test").add_argument
    add("--setpoint-step", type=number, default=1.0, metavar="X", help="default: 1")
    add("--load-step", type=number, metavar="X", help="on the plant's input, halfway")
    add("--limits", type=number, nargs=2, metavar=("LOW", "HIGH"), help="of the output, from rest")
    add("--sample-time", type=duration, metavar="T", help="the controllers' period")
    add("--duration", type=duration, metavar="T", help="of each run")


def _share(text: str) -> float:
    """An argparse type: "20%" or 0.2. A bare 20 is far more likely a slip than 2,000 %."""
    if text.strip().endswith("%"):
        return number(text.strip()[:-1]) / 100
    value = number(text)
    if value >= 5 or value <= -1:
        raise argparse.ArgumentTypeError(
            f"{value:g} would be {100 * value:+g} %. Write {value:g}% or {value / 100:g}"
        )
    return value


def run(args: argparse.Namespace) -> int:
    from softloop.tuning.compare import compare
    from softloop.tuning.report import describe, table_rows

    with naming_bare_times(args) as doubts:
        result = compare(
            terminal.model_of(args.model, args),
            **given(args, "rules", "report", "gain_error", "lag_error", "delay_error", "noise"),
            **given(args, "setpoint_step", "load_step", "limits", "sample_time", "duration"),
            progress=terminal.progress_on_stderr("controllers tried"),
        )
    result = replace(result, warnings=(*doubts, *result.warnings))
    if args.json:
        print_json(asdict(result))
        return 0
    print(describe(result), format_table(table_rows(result)), sep="\n\n")
    for name, reason in result.skipped.items():
        print(f"skipped {name}: {reason}")
    for warning in result.warnings:
        print(f"warning: {warning}")
    return 0
