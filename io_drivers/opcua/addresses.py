"""Node ids and browse paths, parsed without asyncua so that `check` stays quick."""

import base64
import contextlib
import re
import uuid
from typing import NamedTuple

from controller.errors import BadInput

_NODE_ID = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?([isgb])=(.+)")
_STEP = re.compile(r"(?:([0-9]{1,5}):)?(.+)")
_LAST_SELECTOR = re.compile(
    r'(?:\[(?P<indices>[0-9]{1,9}(?:, ?[0-9]{1,9})*)\]|\."(?P<quoted>[^"]+)"|\.(?P<name>\w+))\Z'
)
_MOST_SELECTORS = 16

Selector = int | str  # an array's index, or the name of a structure's member


class NodeAddress(NamedTuple):
    namespace: int | str  # an index or a URI
    identifier: int | str | uuid.UUID | bytes


class Step(NamedTuple):
    """One browse name on the way down from Objects."""

    namespace: int | None  # None matches any
    name: str


class Meaning(NamedTuple):
    """A node, and the way from its value to one number."""

    node: NodeAddress | list[Step]
    selectors: tuple[Selector, ...]


def meanings(text: str) -> list[Meaning]:
    """All that "ns=2;s=Zones[2].Power" may mean, the longest node name first."""
    found, head = [], text
    selectors: tuple[Selector, ...] = ()
    while len(selectors) <= _MOST_SELECTORS:
        with contextlib.suppress(ValueError):
            found.append(Meaning(_node(head), selectors))
        if not (last := _LAST_SELECTOR.search(head)):
            break
        indices = map(int, last["indices"].split(",")) if last["indices"] else None
        selectors = *(indices or [last["quoted"] or last["name"]]), *selectors
        head = head[: last.start()]
    if not found:
        raise BadInput(
            f'"{text[:60]}" is neither a node id, such as "ns=2;s=Level" or "ns=3;i=1001", nor a '
            'browse path below Objects, such as "/Tank/Level"'
        )
    return found


def browse_name(selector: Selector) -> str:
    """What an element or a member is called where it has a node of its own."""
    return selector if isinstance(selector, str) else f"[{selector}]"


def _node(text: str) -> NodeAddress | list[Step]:
    """Read "ns=2;s=Level", "nsu=urn:plant;i=7" or "/Tank/2:Level"."""
    if text.startswith("/"):
        return _path(text)
    if match := _NODE_ID.fullmatch(text):
        return NodeAddress(match[2] or _index(match[1] or "0"), _identifier(match[3], match[4]))
    raise ValueError


def _path(text: str) -> list[Step]:
    steps = []
    for part in text[1:].split("/"):
        if not (match := _STEP.fullmatch(part)):
            raise ValueError
        steps.append(Step(_index(match[1]) if match[1] else None, match[2]))
    starts_at_root = len(steps) > 1 and steps[0] in ((None, "Objects"), (0, "Objects"))
    return steps[1:] if starts_at_root else steps


def _index(text: str) -> int:
    if int(text) > 0xFFFF:
        raise ValueError
    return int(text)


def _identifier(kind: str, text: str) -> int | str | uuid.UUID | bytes:
    if kind == "i":
        if not 0 <= int(text) <= 0xFFFFFFFF:
            raise ValueError
        return int(text)
    if kind == "g":
        return uuid.UUID(text)
    return base64.b64decode(text, validate=True) if kind == "b" else text
