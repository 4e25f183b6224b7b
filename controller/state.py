"""Dynamic state as plain data, for warm restarts, reloads and replay."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Literal

State = dict[str, Any]
PLAIN = frozenset((float, int, bool, str, type(None)))


@dataclass(frozen=True)
class Restart:
    """Why a state is being restored.

    After a "scan" nothing has changed, and after an "edit" only the settings. After a "stop" the
    outputs have stood at their safe values. A "long stop" and "cold" have no working state.
    """

    after: Literal["scan", "edit", "stop", "long stop", "cold"]
    stopped_for: float = 0.0  # at most; infinite if the clock cannot tell
    unrecorded: float = 0.0  # after an unclean end, how long the block may have run on since
    was_cycling: bool = False  # after an unclean end, its committed state may be out of date too

    @property
    def is_stop(self) -> bool:
        return self.after not in ("scan", "edit")

    @property
    def is_long(self) -> bool:
        return self.after in ("long stop", "cold")


class Stateful:
    """Saves and loads the attributes that it and its base classes declare, by their kind.

    Each is a JSON value, an `IntEnum`, another `Stateful`, or a list or dict of these. Whatever an
    edit of the file can reorder belongs in a dict. Loading skips what the saved state lacks.
    """

    __slots__ = ()
    STATE: ClassVar[tuple[str, ...]] = ()  # working state, which outlives a warm restart
    RETAINED: ClassVar[tuple[str, ...]] = ()  # outlives any stop but a cold start
    COMMITTED: ClassVar[tuple[str, ...]] = ()  # outlives any stop, and is stored as it changes
    FIELDS: ClassVar[tuple[str, ...]] = ()  # all of them

    def __init_subclass__(cls) -> None:
        inherited = (name for base in cls.__bases__ for name in getattr(base, "FIELDS", ()))
        cls.FIELDS = tuple(dict.fromkeys((*inherited, *cls.STATE, *cls.RETAINED, *cls.COMMITTED)))

    def state(self) -> State:
        # It runs in the scan, for every block: plain values must not cost a call each.
        return {
            name: value if type(value := getattr(self, name)) in PLAIN else saved(value)
            for name in self.FIELDS
        }

    def load_state(self, state: State) -> None:
        for name in self.FIELDS:
            if name in state:
                current = getattr(self, name)
                if (value := _loaded(current, state[name])) is not current:
                    setattr(self, name, value)


def _loaded(current: Any, kept: Any) -> Any:
    """The value to go on with. Objects are loaded in place, since points refer to them."""
    if isinstance(current, Stateful):
        if kept is not None:
            current.load_state(kept)
    elif isinstance(current, dict):
        current.update({key: _loaded(current[key], kept[key]) for key in current.keys() & kept})
    elif _holds_stateful(current):
        if len(current) == len(kept):
            for part, kept_part in zip(current, kept, strict=True):
                part.load_state(kept_part)
    elif isinstance(kept, list):
        return current if kept and isinstance(kept[0], dict) else kept.copy()
    elif isinstance(current, IntEnum):
        return type(current)(kept)
    elif not isinstance(kept, dict):
        return kept
    return current


def _holds_stateful(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Stateful)


def saved(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.state()
    if isinstance(value, dict):
        return {key: saved(part) for key, part in value.items()}
    if isinstance(value, list):
        return [part.state() for part in value] if _holds_stateful(value) else value.copy()
    return int(value) if isinstance(value, IntEnum) else value
