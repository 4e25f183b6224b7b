"""softloop identify: fit a model to a logged test."""

import argparse
import json
import re
from pathlib import Path

from controller.errors import BadInput
from softloop.commands.common import (
    LOG_OPTIONS,
    add_json,
    add_log_options,
    given,
    number,
    print_json,
)
from softloop.formatting import format_table, printable

_OPTIONS = (*LOG_OPTIONS, "kind", "start", "since", "until")  # that a matrix takes too


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=Path, help="a table as text, a serial capture, .xlsx or .mat")
    for option, text in {
        "--input": "the plant's input (the controller's output); repeat it for a matrix",
        "--output": "the plant's output (the measurement); repeat it for a matrix",
        "--disturbance": "a measured disturbance, which gets a model of its own; may be repeated",
    }.items():
        add(option, action="append", default=[], metavar="C", help=text)
    add("--from", dest="since", metavar="T", help="skip earlier rows: a duration or a timestamp")
    add("--until", metavar="T", help="skip later rows")
    add(
        "--kind",
        default="auto",
        help="fopdt, sopdt, inverse-response, lead-lag, integrating, integrating-lag or "
        "integrating-inverse (default: the simplest that is adequate)",
    )
    add(
        "--start",
        default="auto",
        help="rest or moving: the plant's state at the first row (default: decided from the data)",
    )
    add("--input-before", type=number, metavar="U", help="the input before the first row")
    add_log_options(add)
    add("--plot", type=Path, metavar="OUT", help="draw the fit (.png, .svg or .pdf)")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from softloop.identification.identify import identify
    from softloop.identification.model_text import factored

    if len(args.input) > 1 or len(args.output) > 1:
        return _run_matrix(args)
    result = identify(
        args.log,
        input=next(iter(args.input), None),
        output=next(iter(args.output), None),
        disturbances=args.disturbance,
        **given(args, *_OPTIONS, "input_before", "plot"),
    )
    if args.json:
        models = {name: str(model) for name, model in result.disturbance_models.items()}
        bulky = ("fitted", "disturbance", "allowed")
        values = {key: value for key, value in vars(result).items() if key not in bulky}
        print_json(values | {"model": str(result.model), "disturbance_models": models})
        return 0
    rows = [("model", factored(result.model)), ("kind", result.kind)]
    for name, error in result.uncertainty.items():
        unit = " s" if name != "gain" else " per s" if result.model.integrators else ""
        rows.append((name.replace("_", " "), f"{getattr(result, name):.4g} ± {error:.2g}{unit}"))
    rows += [(f"from {name}", factored(m)) for name, m in result.disturbance_models.items()]
    rows += [("fit", f"{result.fit_percent:.1f} %"), ("trust", result.trust)]
    print(*map(printable, result.notes), "", format_table(rows), sep="\n")
    if result.trust == "good":
        print(result.reason, result.advice)
    for warning in result.warnings:
        print(f"warning: {printable(warning)}")
    return 0


def _run_matrix(args: argparse.Namespace) -> int:
    from softloop.identification.matrix import identify_matrix

    if args.plot or args.input_before is not None:
        raise BadInput("--plot and --input-before serve one input and one output, not a matrix")
    options = given(args, *_OPTIONS)
    matrix = identify_matrix(args.log, [*args.input, *args.disturbance], args.output, **options)
    elements = [
        {"output": output, "input": input, "model": str(element.model or 0)}
        | {"trust": element.trust, "reason": element.reason, "advice": element.advice}
        for output, row in matrix.items()
        for input, element in row.items()
    ]
    if args.json:
        print_json({"elements": elements})
        return 0

    def key(name: str) -> str:
        return re.sub(r"\W+", "_", name).strip("_") or "column"

    print('time_unit = "s"')
    for element in elements:
        verdict = "{trust}: {reason}" + ("" if element["trust"] == "good" else " {advice}")
        path = f"models.{key(element['output'])}.{key(element['input'])}"
        print(f"\n# {printable(verdict.format(**element))}")
        print(f"{path} = {json.dumps(element['model'])}")
    return 0
