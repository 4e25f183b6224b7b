"""softloop service"""

import argparse
import re
import sys
from pathlib import Path

from controller.errors import BadInput
from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("--user", default="softloop", help="run as this user (default: softloop)")
    parser.add_argument("--output", "-o", type=Path, metavar="UNIT", help="default: print it")
    parser.add_argument(
        "--state-dir", type=Path, metavar="D", help="default: /var/lib/softloop/NAME"
    )


def run(args: argparse.Namespace) -> int:
    if not re.fullmatch(r"[a-z_][a-z0-9_-]{0,31}", args.user) or args.user == "root":
        raise BadInput(f'"{args.user}" cannot be the service\'s user: name an unprivileged account')
    from softloop.config.loader import load
    from softloop.runtime.systemd import unit_text

    config = load(args.file)
    config.require_devices()
    text = unit_text(config, args.user, args.state_dir)
    if args.output:
        args.output.write_text(text, encoding="utf-8")
        print(f"wrote {args.output}", file=sys.stderr)
    else:
        print(text, end="")
    return 0
