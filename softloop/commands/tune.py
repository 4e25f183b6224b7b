"""softloop tune: gains from a model, printed as a block to paste."""

import argparse
from dataclasses import asdict, replace

from softloop.commands.bare_times import duration, naming_bare_times
from softloop.commands.common import add_json, number, print_json
from softloop.formatting import format_table
from softloop.tuning import terminal

_RULES = (
    "simc (default), simc-pid, lambda, zn-p, zn, zn-pid, zn-ultimate-p, zn-ultimate, "
    "zn-ultimate-pid, cohen-coon, cohen-coon-pid, taguchi-araki, hiroi-terauchi, "
    "hiroi-terauchi-20, direct-synthesis, imc, smith, two-dof-smith, filtered-smith, optimal, "
    "optimal-pid"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, metavar="M", help='the plant, as in "2*exp(-3s)/(10s+1)"')
    add("--rule", default="simc", metavar="R", help=_RULES)
    add("--tau-c", type=duration, metavar="T", help="the closed-loop time constant (lambda)")
    add("--ms", type=number, metavar="X", help="the sensitivity peak to meet; 1.4 to 2 is usual")
    add("--delay-error", type=duration, metavar="T", help="a delay error to bear, either way")
    add("--sample-time", type=duration, default=0.0, metavar="T", help="the controller's period")
    terminal.add_time_unit(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from softloop.tuning.tune import tune

    model = terminal.model_of(args.model, args)
    with naming_bare_times(args) as doubts:
        result = tune(
            model,
            args.rule,
            tau_c=args.tau_c,
            ms=args.ms,
            delay_error=args.delay_error,
            sample_time=args.sample_time,
        )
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
