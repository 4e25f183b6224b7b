"""softloop check"""

import argparse
from typing import Any

from controller.errors import BadInput
from softloop.commands import common
from softloop.formatting import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser, optional=True)
    parser.add_argument(
        "--timing", action="store_true", help="measure what period this machine holds"
    )
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if not (args.file or args.timing):
        raise BadInput("name a file to check, or give --timing")
    from softloop.config import advice
    from softloop.config.loader import load

    result: dict[str, Any] = {}
    lines = []
    config = load(args.file) if args.file else None
    if config:
        config.process()  # loading runs no plant's code
        warnings = advice.warnings(config) + advice.stability_warnings(config)
        warnings += advice.simulation_warnings(config) if config.plants else []
        runnable = all(tag.device for tag in (*config.inputs.values(), *config.outputs.values()))
        result = {"valid": True, "runnable": runnable, "warnings": warnings}
        counts = ", ".join(
            f"{n}: {len(getattr(config, n))}" for n in ("inputs", "outputs", "blocks")
        )
        lines += [f"warning: {warning}" for warning in warnings]
        lines.append(f"{args.file} is valid ({counts})")
        if not runnable:
            lines.append("It has tags without a device, so it runs only with --emulate.")
        elif config.history.enabled:
            from softloop.history.capacity import capacity

            reach = capacity(config)
            result["history"] = reach._asdict()
            lines.append(str(reach))
    if args.timing:
        from softloop.runtime.timing_check import check_timing

        result["timing"], report = check_timing(config)
        lines += report
    if args.json:
        common.print_json(result)
    else:
        print("\n".join(map(printable, lines)))
    return 0
