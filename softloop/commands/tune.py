"""softloop tune: gains from a model, printed as a block to paste."""

import argparse
import re
from dataclasses import asdict, replace

from controller.errors import BadInput
from softloop.commands.bare_times import duration, naming_bare_times
from softloop.commands.common import add_json, given, number, print_json
from softloop.formatting import format_table
from softloop.tuning import terminal

_RULES = (
    "simc (default), simc-pid, lambda, zn-p, zn, zn-pid, zn-ultimate-p, zn-ultimate, "
    "zn-ultimate-pid, cohen-coon, cohen-coon-pid, taguchi-araki, hiroi-terauchi, "
    "hiroi-terauchi-20, direct-synthesis, imc, smith, two-dof-smith, filtered-smith, optimal, "
    "optimal-pid, or for a matrix: detuned (default), decoupled, blt"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--model",
        required=True,
        metavar="M",
        help='the plant, as in "2*exp(-3s)/(10s+1)"; or a matrix, row by row: "A, B; C, D"',
    )
    add("--rule", metavar="R", help=_RULES)
    add("--tau-c", type=duration, metavar="T", help="the closed-loop time constant (lambda)")
    add("--ms", type=number, metavar="X", help="the sensitivity peak to meet; 1.4 to 2 is usual")
    add("--delay-error", type=duration, metavar="T", help="a delay error to tolerate, either way")
    add("--sample-time", type=duration, default=0.0, metavar="T", help="the controller's period")
    terminal.add_time_unit(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from softloop.tuning.tune import tune

    if ";" in args.model.strip().rstrip(";"):
        return _run_matrix(args)
    model = terminal.model_of(args.model, args)
    with naming_bare_times(args) as doubts:
        result = tune(model, **given(args, "rule", "tau_c", "ms", "delay_error", "sample_time"))
    result = replace(result, warnings=(*doubts, *result.warnings))
    if args.json:
        print_json(asdict(result))
        return 0
    wiring = {"type": "pid", "pv": "measurement", "setpoint": 0}
    details = result.details.items()
    summary = format_table([("rule", result.rule), *details, *terminal.margin_rows(result.margins)])
    print("[blocks.loop]  # give it your own name, pv and setpoint")
    print(terminal.toml_keys(wiring | result.block | {"model": str(model)}), end="\n\n")
    print(terminal.as_comments(summary))
    for warning in result.warnings:
        print(f"# warning: {warning}")
    return 0


def _run_matrix(args: argparse.Namespace) -> int:
    from softloop.tuning.tune_matrix import tune_matrix

    if args.tau_c is not None or args.delay_error is not None:
        raise BadInput("a matrix takes neither --tau-c nor --delay-error. Set its speed with --ms")
    rows = [row for row in args.model.strip(" []").split(";") if row.strip()]
    # A comma with no space after it may be a decimal one, so take the split that makes it square.
    splits = [[re.split(mark, row) for row in rows] for mark in (r",\s+", ",")]
    entries = next((s for s in splits if all(len(row) == len(rows) for row in s)), splits[0])
    models = [[terminal.model_of(text, args) for text in row] for row in entries]
    with naming_bare_times(args) as doubts:
        result = tune_matrix(
            models, args.rule or "detuned", ms=args.ms, sample_time=args.sample_time
        )
    if args.json:
        print_json(asdict(result) | {"warnings": list(doubts)})
        return 0
    print("# Give each loop your own pv, setpoint and limits.")
    for output, input in enumerate(result.pairing, 1):
        print(f"# loop_{output} holds output {output} with input {input}.")
    for name, block in result.blocks.items():
        print(f"\n[blocks.{name}]\n{terminal.toml_keys(block)}")
    summary = [("rule", result.rule), ("detuned by", f"{result.factor:.3g}")]
    summary += terminal.sensitivity_rows(result.sensitivity)
    print("", terminal.as_comments(format_table(summary)), sep="\n")
    for warning in doubts:
        print(f"# warning: {warning}")
    return 0
