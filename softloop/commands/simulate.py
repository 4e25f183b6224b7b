"""softloop simulate"""

import argparse
from dataclasses import asdict, astuple
from pathlib import Path

from softloop.commands import common
from softloop.formatting import format_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("--csv", type=Path, metavar="OUT", help="write every path, a row per scan")
    parser.add_argument("--plot", type=Path, metavar="OUT", help="draw the run (.png, .svg, .pdf)")
    parser.add_argument("--duration", type=common.duration, metavar="T", help="not the file's")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    import sys

    from softloop.config.advice import simulation_warnings
    from softloop.config.loader import load
    from softloop.simulation import simulate

    config = load(args.file)
    result = simulate(config, duration=args.duration)
    warnings = simulation_warnings(config)
    for name in config.inputs:
        if name in config.plants and (bad := ~result.good(name)).any():
            warnings.append(
                f"{name} was bad in {bad.sum()} scans, first at {result.time[bad][0]:g} s"
            )
    if args.csv:
        result.to_csv(args.csv)
    if args.plot:
        result.plot(args.plot)
    metrics = result.metrics
    if args.json:
        loops = {name: asdict(figures) for name, figures in metrics.items()}
        duration, scans = float(result.time[-1]), len(result.time)
        common.print_json(
            {"duration": duration, "scans": scans, "loops": loops, "warnings": warnings}
        )
        return 0
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"{config.name}: {len(result.time)} scans, {result.time[-1]:g} s")
    if metrics:
        header = ("loop", "IAE", "TV of pv", "TV of output", "overshoot %", "rise s", "settling s")
        print(format_table([header, *((n, *astuple(m)) for n, m in metrics.items())]))
    return 0
