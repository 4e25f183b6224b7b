"""The errors that users see. Their text says what is wrong and what to do."""

import bisect
import difflib
from collections.abc import Collection, Iterable

Location = tuple[str | int, ...]


class BadInput(ValueError):
    """A file, argument or model cannot be used as it is. Commands exit with 2."""


class Failure(RuntimeError):
    """Something failed while running. Commands exit with 1."""


class SettingsError(BadInput):
    """One key of the file is wrong. The loader turns its location into a line number."""

    def __init__(self, location: Location, cause: str) -> None:
        super().__init__(f"{'.'.join(map(str, location))}: {cause}" if location else cause)
        self.location = location
        self.cause = cause


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence to append to a message: the nearest spelling, else a short list of choices."""
    by_lower = {name.lower(): name for name in known}
    word = word.lower()[:200]
    nearest = difflib.get_close_matches(word, _shortlist(word, by_lower), n=1)
    if nearest:
        return f' Did you mean "{by_lower[nearest[0]]}"?'
    if 0 < len(by_lower) <= 12:
        return f" Choose from: {', '.join(by_lower.values())}."
    return ""


def _shortlist(word: str, names: Collection[str], reach: int = 100) -> Collection[str]:
    """Among many names, those that begin or end most like the word: difflib is too slow for all."""
    if len(names) <= 4 * reach:
        return names
    chosen: set[str] = set()
    for step in (1, -1):
        ordered = sorted(name[::step] for name in names)
        place = bisect.bisect(ordered, word[::step])
        chosen.update(name[::step] for name in ordered[max(place - reach, 0) : place + reach])
    return chosen
