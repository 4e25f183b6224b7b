"""softloop user"""

import argparse
import sys
from pathlib import Path

from controller.errors import BadInput
from softloop.commands import common
from softloop.formatting import format_table
from softloop.storage.folder import StateFolder
from softloop.storage.users import ROLES, Users


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    add = actions.add_parser("add", help="add a user, or replace a password and role")
    remove = actions.add_parser("remove", help="remove a user")
    listing = actions.add_parser("list", help="list the users")
    for action in (add, remove):
        action.add_argument("name")
    add.add_argument("--role", choices=ROLES, default="operator", help="default: operator")
    for action in (add, remove, listing):
        action.add_argument("--file", type=Path, help="the controller's TOML file")
        common.add_state_dir(action)


def run(args: argparse.Namespace) -> int:
    if args.file and not args.file.is_file():
        raise BadInput(f"{args.file}: no such file")
    folder = StateFolder.of(args.file, args.state_dir)
    users = Users(folder.users)
    if args.action == "add":
        password = common.password(f"New password for {args.name}: ", confirm=True)
        folder.create()
        users.add(args.name, password, args.role)
        print(f"{args.name} is now {args.role} in {folder.path}")
    elif args.action == "remove":
        users.remove(args.name)
    elif rows := [(name, entry["role"]) for name, entry in users.all().items()]:
        print(format_table(rows))
    else:
        print(f"no users in {folder.path}", file=sys.stderr)
    return 0
