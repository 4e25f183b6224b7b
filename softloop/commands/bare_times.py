"""Names the times that were typed without a unit beside a model that is not in seconds."""

import argparse
import contextlib
from collections.abc import Iterator

from controller.errors import BadInput
from softloop.commands import common


class BareSeconds(float):
    """A duration that was typed without a unit."""


def duration(text: str) -> float:
    """An argparse type like the common one, which remembers that no unit was given."""
    seconds = common.duration(text)
    return seconds if text.strip()[-1].isalpha() else BareSeconds(seconds)


def bare_time_warnings(args: argparse.Namespace) -> tuple[str, ...]:
    """Beside a model in minutes, "--ti 10" is still seconds, which is seldom what was meant."""
    warnings = []
    for name, given in vars(args).items() if args.time_unit != "s" else ():
        values = given if isinstance(given, list) else [given]
        if bare := next((v for v in values if isinstance(v, BareSeconds) and v), None):
            warnings.append(
                f"--{name.replace('_', '-')} {bare:g} is taken as {bare:g} s, since --time-unit is "
                f"for models only. Write {bare:g}{args.time_unit} or {bare:g}s."
            )
    return tuple(warnings)


@contextlib.contextmanager
def naming_bare_times(args: argparse.Namespace) -> Iterator[tuple[str, ...]]:
    """Gives the warnings of times without a unit, and adds them to a refusal."""
    warnings = bare_time_warnings(args)
    try:
        yield warnings
    except BadInput as error:
        raise BadInput(". ".join([str(error), *warnings])) from None
