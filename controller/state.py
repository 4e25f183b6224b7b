"""Dynamic state as plain data, for warm restarts, reloads and replay."""

from enum import IntEnum
from typing import Any, ClassVar

State = dict[str, Any]

_PLAIN = frozenset((float, int, bool, str, type(None)))


class Stateful:
    """Saves and restores the attributes named in `STATE`.

    Each is a JSON value, an `IntEnum`, another `Stateful`, or a list. Restoring skips what the
    saved state lacks, so state from an older file or release still loads.
    """

    __slots__ = ()
    STATE: ClassVar[tuple[str, ...]] = ()

    def state(self) -> State:
        # It runs in the scan, for every block: plain values must not cost a call each.
        return {
            name: value if type(value := getattr(self, name)) in _PLAIN else _saved(value)
            for name in self.STATE
        }

    def restore(self, state: State) -> None:
        for name in self.STATE:
            if name not in state:
                continue
            current, saved = getattr(self, name), state[name]
            if isinstance(current, Stateful):
                if saved is not None:
                    current.restore(saved)
            elif _holds_stateful(current):
                if len(current) == len(saved):
                    for part, saved_part in zip(current, saved, strict=True):
                        part.restore(saved_part)
            elif isinstance(saved, list):
                if not (saved and isinstance(saved[0], dict)):
                    setattr(self, name, saved.copy())
            elif isinstance(current, IntEnum):
                setattr(self, name, type(current)(saved))
            elif not isinstance(saved, dict):
                setattr(self, name, saved)


def _holds_stateful(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Stateful)


def _saved(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.state()
    if isinstance(value, list):
        return [part.state() for part in value] if _holds_stateful(value) else value.copy()
    return int(value) if isinstance(value, IntEnum) else value
