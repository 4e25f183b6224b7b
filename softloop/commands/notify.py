"""softloop notify"""

import argparse
from collections.abc import Callable
from functools import partial

from controller.errors import BadInput
from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from softloop.config.loader import parse
    from softloop.config.text import read_text
    from softloop.notify.message import trial_message
    from softloop.notify.senders import NotSent, ping, senders

    config = parse(read_text(args.file)[0], args.file)
    if config.notify is None:
        raise BadInput(f"{args.file} has no [notify] table, so there is nobody to send to")
    message = trial_message(config.name)
    attempts: dict[str, Callable[[], None]] = {
        name: partial(send, message) for name, send in senders(config.notify).items()
    }
    if config.notify.has_ping:
        attempts["ping"] = partial(ping, config.notify)
    failed = {}
    for name, attempt in attempts.items():
        try:
            attempt()
        except NotSent as error:
            failed[name] = str(error)
        if not args.json:
            print(f"{name}: {f'NOT sent: {failed[name]}' if name in failed else 'sent'}")
    if args.json:
        result = {"sent": [name for name in attempts if name not in failed], "failed": failed}
        common.print_json(result | ({"error": "; ".join(failed.values())} if failed else {}))
    return 1 if failed else 0
