"""softloop identify: fit a model to a logged test."""

import argparse
import json
import re
from pathlib import Path

from controller.errors import BadInput
from softloop.commands.common import add_json, duration, number, print_json
from softloop.formatting import format_table, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=Path, help="a table as text, a serial capture, .xlsx or .mat")
    add("--time", metavar="C", help="the time column: a name, or a position from 1")
    add(
        "--input",
        action="append",
        default=[],
        metavar="C",
        help="the plant's input (the controller's output); repeat it for a matrix",
    )
    add(
        "--output",
        action="append",
        default=[],
        metavar="C",
        help="the plant's output (the measurement); repeat it for a matrix",
    )
    add(
        "--disturbance",
        action="append",
        default=[],
        metavar="C",
        help="a measured disturbance, which gets a model of its own; may be repeated",
    )
    add("--from", dest="since", metavar="T", help="skip earlier rows: a duration or a timestamp")
    add("--until", metavar="T", help="skip later rows")
    add("--period", type=duration, metavar="T", help="time between rows, if no column has it")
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
    add("--time-unit", metavar="U", help="of the time column (default: its header's)")
    add("--decimal", choices=["point", "comma"], help="for files where 1,234 is ambiguous")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--plot", type=Path, metavar="OUT", help="draw the fit (.png, .svg or .pdf)")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from softloop.identification.identify import identify

    if len(args.input) > 1 or len(args.output) > 1:
        return _run_matrix(args)
    result = identify(
        args.log,
        time=args.time,
        input=next(iter(args.input), None),
        output=next(iter(args.output), None),
        period=args.period,
        kind=args.kind,
        start=args.start,
        input_before=args.input_before,
        time_unit=args.time_unit,
        decimal=args.decimal,
        sheet=args.sheet,
        plot=args.plot,
        disturbances=args.disturbance,
        since=args.since,
        until=args.until,
    )
    models = {name: str(model) for name, model in result.disturbance_models.items()}
    if args.json:
        bulky = ("fitted", "disturbance", "allowed")
        values = {key: value for key, value in vars(result).items() if key not in bulky}
        print_json(values | {"model": str(result.model), "disturbance_models": models})
        return 0
    rows = [("model", str(result.model)), ("kind", result.kind)]
    for name, error in result.uncertainty.items():
        unit = " s" if name != "gain" else " per s" if result.model.integrators else ""
        rows.append((name.replace("_", " "), f"{getattr(result, name):.4g} ± {error:.2g}{unit}"))
    rows += [(f"from {name}", model) for name, model in models.items()]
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
    keys = ("time", "period", "kind", "start", "time_unit", "decimal", "sheet", "since", "until")
    options = {key: getattr(args, key) for key in keys}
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
