"""softloop tune-cascade: robust gains for both loops of a cascade."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

from softloop.commands.bare_times import duration, naming_bare_times
from softloop.commands.common import add_json, given, number, print_json
from softloop.formatting import format_table
from softloop.tuning import terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--inner", required=True, metavar="M", help="from the valve to the inner measurement")
    add("--outer", required=True, metavar="M", help="from the inner measurement to the outer")
    add("--inner-tau-c", type=duration, metavar="T", help="default: its lag, or its dead time")
    add(
        "--search-both",
        action="store_true",
        help="choose the inner tau_c too, for inner delays scaled to the model's",
    )
    add("--inner-p-only", action="store_true", help="no integral action in the inner loop")
    add("--plot", type=Path, metavar="OUT", help="draw the cost and the responses")
    terminal.add_time_unit(parser)
    add_json(parser)

    family = parser.add_argument_group("the family: every combination of these")
    gains = family.add_mutually_exclusive_group()
    gains.add_argument(
        "--inner-gain-low", type=number, default=0.25, metavar="F", help="short for F 1 2"
    )
    gains.add_argument(
        "--inner-gains", type=number, nargs="+", metavar="F", help="factors (default: 0.25 1 2)"
    )
    add = family.add_argument
    add("--outer-gains", type=number, nargs="+", metavar="F", help="factors (default: 0.5 1 2)")
    add(
        "--inner-delays",
        type=duration,
        nargs="+",
        metavar="T",
        help="default: the model's, and 1.25 times that but at least half its lag",
    )
    add(
        "--outer-delays",
        type=duration,
        nargs="+",
        metavar="T",
        help="default: the model's, and twice that",
    )

    add = parser.add_argument_group("the cost").add_argument
    add(
        "--steps",
        type=number,
        nargs=3,
        metavar=("SETPOINT", "OUTER_LOAD", "INNER_LOAD"),
        help="sizes of the three steps (default: 1, 1/30 and 1)",
    )
    add("--tv-weight", type=number, metavar="W", help="on total variation (default: 0.564)")


def run(args: argparse.Namespace) -> int:
    from softloop.tuning.cascade import tune_cascade

    names = ("inner_tau_c", "outer_gains", "inner_delays", "outer_delays", "steps", "tv_weight")
    with naming_bare_times(args) as doubts:
        result = tune_cascade(
            terminal.model_of(args.inner, args),
            terminal.model_of(args.outer, args),
            inner_gains=args.inner_gains or (args.inner_gain_low, 1.0, 2.0),
            progress=terminal.progress_on_stderr("tunings tried"),
            **given(args, *names, "search_both", "inner_p_only", "plot"),
        )
    result = replace(result, warnings=(*doubts, *result.warnings))
    if args.json:
        print_json(asdict(result))
        return 0
    print("# Give the blocks your own names, measurements and setpoint.")
    for name, setpoint, block in (("outer", 0, result.outer), ("inner", "outer", result.inner)):
        wiring = {"type": "pid", "pv": f"{name}_measurement", "setpoint": setpoint}
        print(f"[blocks.{name}]\n{terminal.toml_keys(wiring | block)}\n")
    worst = result.worst_case
    rows = [
        ("outer tau_c", f"{result.tau_c1:.4g} s"),
        ("inner tau_c", f"{result.tau_c2:.4g} s"),
        ("separation", f"{result.separation:.3g}"),
        ("cost", f"{result.cost:.4g}"),
        ("family stable", f"for an outer tau_c above {result.stability_limit:.4g} s"),
        ("highest Ms", ", ".join(f"{loop} {ms:.3g}" for loop, ms in result.worst_ms.items())),
        ("worst case", f"cost {worst['cost']:.4g}, Ms {worst['ms']:.3g}, with"),
        *(
            ("", f"{loop} gain x {worst[f'{loop}_gain']:g}, delay {worst[f'{loop}_delay']:g} s")
            for loop in ("outer", "inner")
        ),
    ]
    print(terminal.as_comments(format_table(rows)))
    for warning in result.warnings:
        print(f"# warning: {warning}")
    return 0
