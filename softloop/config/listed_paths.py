"""The lists of paths in `[modbus]` and `[mqtt]`."""

import fnmatch
from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import Field

from controller.errors import Location, SettingsError
from controller.point_table import find_point
from controller.points import Point, Refused
from controller.settings import Text

MOST_PATHS = 1000
Paths = Annotated[tuple[Text, ...], Field(max_length=MOST_PATHS)]


def point_at(points: dict[str, Point], path: str, location: Location) -> Point:
    try:
        return find_point(points, path)
    except Refused as refusal:
        raise SettingsError(location, str(refusal)) from None


def check_writable(points: dict[str, Point], writable: Sequence[str], section: str) -> None:
    for index, path in enumerate(writable):
        location = (section, "writable", index)
        access = point_at(points, path, location).access
        if access == "read":
            raise SettingsError(location, f"{path} is read-only")
        if access != "operator":
            cause = "a protocol without logins never has more than an operator's rights"
            raise SettingsError(location, f"{path} needs the role {access}, and {cause}")


def matching(points: Mapping[str, Point], pattern: str) -> list[str]:
    """The paths that fit a pattern, in which "*" is any text."""
    if "*" not in pattern:
        return [pattern] if pattern in points else []
    return fnmatch.filter(points, pattern)
