"""softloop autotune"""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING, Any

from softloop.commands import common
from softloop.formatting import format_table, printable

if TYPE_CHECKING:
    from softloop.commands.client import Connection

_OPTIONS = (
    *("method", "amplitude", "deviation", "inner_deviation", "timeout", "ms", "alone"),
    *("controller", "allow_reverse"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("loop", metavar="LOOP", help="a pid block; for a cascade, its outer loop")
    add("--method", choices=("step", "relay"), help="default: step")
    add(
        "--amplitude",
        type=common.number,
        help="how far the output moves, in its own units (default: a tenth of its range)",
    )
    add(
        "--deviation",
        type=common.number,
        help="how far the measurement may go, in its own units (default: a fifth of its range)",
    )
    add("--inner-deviation", type=common.number, help="the same for the inner loops")
    add("--timeout", type=common.duration, metavar="T", help="for each test (1h)")
    add("--ms", type=common.number, help="the sensitivity peak to aim for (1.55)")
    add("--alone", action="store_true", default=None, help="leave the inner loops as they are")
    add("--controller", choices=("auto", "pi", "pid"), help="default: a PID only where it pays")
    add("--allow-reverse", action="store_true", default=None, help="the gain may change its sign")
    actions = parser.add_mutually_exclusive_group()
    for action, text in {
        "accept": "use the gains that were proposed",
        "revert": "go back to the gains from before",
        "abort": "stop a running test",
        "status": "show the state or the proposal",
    }.items():
        actions.add_argument(
            f"--{action}", dest="action", action="store_const", const=action, help=text
        )
    add("--yes", action="store_true", help="test, then accept without asking")
    common.add_connection(parser)
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    import asyncio

    from softloop.commands.client import connected

    async def session() -> dict[str, Any]:
        async with connected(args.url, args.user) as connection:
            if args.action:
                return await connection.autotune(args.action, args.loop)
            status = await _test(connection, args)
            if args.yes and status["state"] == "proposed":
                return await connection.autotune("accept", args.loop)
            return status

    status = asyncio.run(session())
    if args.json:
        common.print_json(status)
    else:
        _show(status)
    return int(status["state"] == "aborted" and not args.action)


async def _test(connection: Connection, args: argparse.Namespace) -> dict[str, Any]:
    import asyncio
    import json

    options = common.given(args, *_OPTIONS)
    status, shown = await connection.autotune("start", args.loop, json.dumps(options)), ""
    try:
        while status["state"] == "running":
            if status["message"] != shown:
                print(shown := status["message"], file=sys.stderr, flush=True)
            await asyncio.sleep(0.3)
            status = await connection.autotune("status", args.loop)
    except asyncio.CancelledError:  # Ctrl-C
        await connection.autotune("abort", args.loop)
        raise
    return status


def _show(status: dict[str, Any]) -> None:
    from controller.model_text import parse_model
    from softloop.identification.model_text import factored

    for loop in status["loops"]:
        model = factored(parse_model(loop["model"]))
        print(f"{loop['loop']}: {model}, fit {loop['fit_percent']:.0f} %, {loop['trust']}")
        if loop["worst_ms"] is None:
            continue
        changes = loop["changes"]
        rows: list[list[object]] = [["", *changes]]
        for index, name in enumerate(("old", "proposed")):
            rows.append([f"  {name}", *(values[index] or None for values in changes.values())])
        print(format_table(rows))
        peaks = loop["margins"]["ms"], loop["worst_ms"]
        print("  Ms {:.2f} on this model, and up to {:.2f} on others that fit".format(*peaks))
        for warning in loop["warnings"]:
            print(f"  warning: {printable(warning)}")
    print(printable(status["message"] or status["state"]))
    if status["state"] == "proposed":
        print(f"softloop autotune {status['loop']} --accept   (and --revert to undo)")
