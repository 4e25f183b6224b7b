"""Topics, the fields within their messages, and the text of a command."""

import json
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from controller.driver import Tag
from controller.errors import BadInput

ON_OFF = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}

_PLACEHOLDER = re.compile(r"\{(?:(:d|:\.\df)|([\w-]+)\|([\w-]+))?\}")
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"


def as_topic(text: str) -> str:
    if not text or re.search("[+#]", text) or not text.isprintable() or text != text.strip():
        raise BadInput(f'expected one topic such as "shed/heater", without + or #: {text!r:.60}')
    return text


def has_words(address: str) -> bool:
    """Whether it is a command such as "{ON|OFF}"."""
    return any(match[2] for match in _PLACEHOLDER.finditer(address))


def content_of(payload: bytes) -> object:
    """A message as JSON, else as text."""
    text = payload.decode("utf-8-sig", "replace").strip("\0 \t\r\n")
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return text


class Source(NamedTuple):
    """Where a device reports one value."""

    topic: str
    field: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str) -> "Source":
        topic, mark, field = (part.strip() for part in text.partition("#"))
        if mark and not all(field.split(".")):
            raise BadInput('after "#" name a field of the JSON, as in "shed/air#sensor.celsius"')
        return cls(as_topic(topic), tuple(field.split(".")) if mark else ())

    def __str__(self) -> str:
        return f"{self.topic}#{'.'.join(self.field)}" if self.field else self.topic

    def find(self, content: object, words: Mapping[str, float] = ON_OFF) -> float | None:
        """NaN for what is no number. None if the message is about other fields."""
        if self.field and not isinstance(content, dict | list):
            return math.nan
        for key in self.field:
            if isinstance(content, list):
                content = {str(index): item for index, item in enumerate(content)}
            if not isinstance(content, dict):
                return math.nan
            if key not in content:
                return None
            content = content[key]
        if isinstance(content, str):
            text = content.strip().lower()
            if text in words or not re.fullmatch(_NUMBER, text[:64]) or len(text) > 64:
                return words.get(text, math.nan)
            content = float(text.replace(",", "."))
        is_number = isinstance(content, bool | float) and math.isfinite(content)
        return float(content) if is_number else math.nan  # type: ignore[arg-type]


class Command(NamedTuple):
    """What sets an output, and where the device says what it has set."""

    topic: str
    before: str
    form: str  # of the number
    words: tuple[str, str] | None  # for off and on
    after: str
    state: Source | None

    def text(self, value: float) -> str:
        shown = self.words[value >= 0.5] if self.words else format(self.sent(value), self.form)
        return self.before + shown + self.after

    def sent(self, value: float) -> float:
        """The value after the rounding that its text brings."""
        if not math.isfinite(value):
            raise ValueError(f"{value} cannot be written to a device")
        if self.words:
            return float(value >= 0.5)
        return float(math.floor(value + 0.5) if self.form == ".0f" else format(value, self.form))

    def value_in(self, text: str) -> float | None:
        """What a device makes of a command."""
        if self.words:
            return next((value for value in (0.0, 1.0) if text == self.text(value)), None)
        match = re.fullmatch(f"{re.escape(self.before)}({_NUMBER}){re.escape(self.after)}", text)
        return float(match[1].replace(",", ".")) if match else None

    @property
    def state_words(self) -> dict[str, float]:
        return ON_OFF | {word.lower(): float(n) for n, word in enumerate(self.words or ())}


def source_of(tag: Tag) -> Source:
    try:
        if "->" in tag.settings.address or " = " in tag.settings.address:
            raise BadInput('an input\'s address is "TOPIC" or "TOPIC#FIELD"')
        return Source.parse(tag.settings.address)
    except BadInput as error:
        raise tag.error(str(error)) from None


def command_of(tag: Tag) -> Command:
    """From "TOPIC = PAYLOAD -> STATE", whose last two parts are optional."""
    request, arrow, state = tag.settings.address.partition("->")
    topic, _, payload = (part.strip() for part in request.partition("="))
    payload = payload or "{}"
    try:
        if len(found := list(_PLACEHOLDER.finditer(payload))) != 1 or "{" in topic:
            raise BadInput(
                'write "TOPIC = PAYLOAD", with one of {}, {:d}, {:.1f} and {ON|OFF} in the payload'
            )
        (match,) = found
        if match[2] and match[2].lower() == match[3].lower():
            raise BadInput("the words for on and off must differ")
        words = (match[3], match[2]) if match[2] else None
        if not words and tag.settings.type == "bool":
            words = ("0", "1")
        is_whole = match[1] == ":d" or (not match[1] and "int" in (tag.settings.type or ""))
        form = ".0f" if is_whole else (match[1] or ":.7g")[1:]
        before, after = payload[: match.start()], payload[match.end() :]
        answer = Source.parse(state) if arrow else None
        return Command(as_topic(topic), before, form, words, after, answer)
    except BadInput as error:
        raise tag.error(str(error)) from None
