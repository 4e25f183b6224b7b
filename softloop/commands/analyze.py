"""softloop analyze: margins of a loop or a file, controllability, and the relative gain array."""

import argparse
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from controller.errors import BadInput
from softloop.commands.bare_times import bare_time_warnings, duration
from softloop.commands.common import add_file, add_json, given, number, print_json
from softloop.formatting import format_table
from softloop.tuning import terminal

_BLOCK_KEYS = ("kc", "ti", "td", "derivative_filter")
_LIMITS = ("max_error", "max_input", "max_disturbance")

Report = tuple[dict[str, Any], str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file(parser, optional=True)
    parser.add_argument("--model", metavar="M", help='the plant, as in "2*exp(-3s)/(10s+1)"')
    parser.add_argument("--plot", type=Path, metavar="OUT", help="draw Bode and Nyquist plots")
    terminal.add_time_unit(parser)
    add_json(parser)

    add = parser.add_argument_group("margins of a PID on --model").add_argument
    add("--kc", type=number, metavar="K")
    add("--ti", type=duration, metavar="T")
    add("--td", type=duration, metavar="T")
    add("--derivative-filter", type=duration, metavar="T", help="default: td/10")
    add("--sample-time", type=duration, metavar="T", help="the controller's period")

    add = parser.add_argument_group("controllability of --model").add_argument
    add("--disturbance", metavar="M", help="the model from the disturbance to the output")
    add("--max-error", type=number, metavar="E", help="the error allowed (default: 1)")
    add("--max-input", type=number, metavar="U", help="the input's largest change (default: 1)")
    add("--max-disturbance", type=number, metavar="D", help="the largest expected (default: 1)")

    add = parser.add_argument_group("interaction").add_argument
    add(
        "--rga", metavar="MATRIX", help='gains or models, a row per output: "12.8 -18.9; 6.6 -19.4"'
    )


def run(args: argparse.Namespace) -> int:
    _check_combination(args)
    parts = [(args.file, _file), (args.kc, _loop), (args.disturbance, _limits), (args.rga, _rga)]
    reports = [report(args) for asked, report in parts if asked is not None]
    if warnings := bare_time_warnings(args):
        reports.append(({"warnings": warnings}, "\n".join(f"warning: {w}" for w in warnings)))
    if args.json:
        print_json({key: value for values, _ in reports for key, value in values.items()})
    else:
        print("\n\n".join(text for _, text in reports))
    return 0


def _check_combination(args: argparse.Namespace) -> None:
    if sum(subject is not None for subject in (args.file, args.model, args.rga)) != 1:
        raise BadInput("give one of: a file, --model with --kc or --disturbance, or --rga")
    needs = {
        "model": ("kc", "disturbance"),
        "kc": ("model",),
        "disturbance": ("model",),
        "plot": ("kc", "file"),
        **dict.fromkeys((*_BLOCK_KEYS[1:], "sample_time"), ("kc",)),
        **dict.fromkeys(_LIMITS, ("disturbance",)),
    }
    for name, others in needs.items():
        if getattr(args, name) is not None and not given(args, *others):
            wanted = " or ".join("a file" if other == "file" else f"--{other}" for other in others)
            raise BadInput(f"--{name.replace('_', '-')} needs {wanted}")


def _loop(args: argparse.Namespace) -> Report:
    from softloop.tuning.analyze import analyze

    keys = given(args, *_BLOCK_KEYS, "sample_time", "plot")
    margins = analyze(terminal.model_of(args.model, args), **keys)
    return asdict(margins), format_table(terminal.margin_rows(margins))


def _file(args: argparse.Namespace) -> Report:
    from softloop.tuning.analyze import analyze_file

    result = analyze_file(args.file, plot=args.plot)
    texts = [
        f"{name}\n" + format_table([("", *row) for row in terminal.margin_rows(margins)])
        for name, margins in result.loops.items()
    ]
    texts += [
        f"{name}, as a whole\n"
        + format_table([("", *row) for row in terminal.sensitivity_rows(own)])
        for name, own in result.coupled.items()
    ]
    texts += [
        f"{name} is judged on its own models: no linear path through the plants closes its loops"
        for name in result.on_own_models
    ]
    texts += [f"{name}\n  not analysed: {reason}" for name, reason in result.skipped.items()]
    stable = all(margins.stable for margins in result.loops.values())
    return {"stable": stable, **asdict(result)}, "\n\n".join(texts)


def _limits(args: argparse.Namespace) -> Report:
    from softloop.tuning.controllability import controllability

    models = (terminal.model_of(text, args) for text in (args.model, args.disturbance))
    result = controllability(*models, **given(args, *_LIMITS))
    delay, bandwidth = result.effective_dead_time, result.disturbance_bandwidth
    checks = [
        (
            "feedback",
            result.feedback,
            f"the disturbance needs control up to {bandwidth:.3g} rad/s, and a dead time of "
            f"{delay:.3g} s allows {1 / delay if delay else float('inf'):.3g}",
        ),
        (
            "feedforward",
            result.feedforward,
            f"it allows a dead time of {result.feedforward_dead_time_limit:.3g} s",
        ),
        (
            "input range",
            result.input_suffices,
            "the input outweighs the disturbance"
            if result.input_suffices
            else f"the input is too weak for it from {result.saturation_frequency:.3g} rad/s",
        ),
    ]
    rows = [(name, "passes" if passes else "FAILS", reason) for name, passes, reason in checks]
    return {"controllability": asdict(result)}, format_table(rows)


def _rga(args: argparse.Namespace) -> Report:
    from softloop.tuning.controllability import relative_gains

    rows = [row.strip() for row in re.split(r"[;\n]", args.rga.strip(" []")) if row.strip()]
    # Commas and spaces can both be part of an entry, so take the split that makes it square.
    splits = [[re.split(mark, row) for row in rows] for mark in (r"\s*,\s+", r"\s+", ",")]
    entries = next((s for s in splits if all(len(row) == len(rows) for row in s)), [])
    result = relative_gains([[terminal.model_of(text, args) for text in row] for row in entries])
    table = [["", *(f"input {n + 1}" for n in range(len(rows)))]]
    table += [[f"output {n}", *(f"{x:.4g}" for x in row)] for n, row in enumerate(result.rga, 1)]
    pairs = [f"output {n} with input {i}" for n, i in enumerate(result.pairing or (), 1)]
    advice = f"Pair {', '.join(pairs)}." if pairs else "No pairing has only positive gains."
    return asdict(result), f"{format_table(table)}\n\n{advice}"
