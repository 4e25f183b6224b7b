"""The file as text: its encoding, its syntax, and the line on which a key stands."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from controller.errors import BadInput, Location

MAX_BYTES = 4_000_000
MAX_NESTING = 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRING = r'"""(?:\\.|[^\\])*?"{3,5}|' r"'''.*?'{3,5}|" r'"(?:\\.|[^"\\\n])*"|' r"'[^'\n]*'"
_TOKEN = re.compile(rf"{_STRING}|#[^\n]*|[\w+:-]+|\n|\S", re.DOTALL)
_DECIMAL_COMMA = re.compile(r"(?m)^([ \t]*[\w-]+[ \t]*=[ \t]*[-+]?\d+),(\d+[ \t]*(?:#.*)?)$")
# "C:\temp" is valid TOML, but would hold a tab.
_MANGLED_PATH = re.compile(r'"[C-Z]:\\[btnfr]\w')

_BACKSLASH_HINT = "A backslash in double quotes is an escape. Use single quotes, as in 'C:\\logs'."
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    ("[\u201c\u201d\u201e\u2018\u2019]", 'Use straight quotes ("), not typographic ones.'),
    ("[\u00a0\u2212\u2013]", "The line holds a no-break space or a typographic minus: retype it."),
    (r'"[^"]*\\', _BACKSLASH_HINT),
    (r"(?i)=\s*(?:true|false|yes|no|on|off)\s*(?:$|[#,}])", "Write true or false, in lower case."),
    (r"(?i)=\s*(?:none|null|nil)?\s*(?:$|#)", "Give the key a value, or leave the line out."),
    (r"^;|(?:^|\s)//|=[^\"']*;", 'A comment starts with "#", and no line ends with ";".'),
    (r"^[\w-]+\s*:", 'Write "=" between a key and its value.'),
    (r"[=\[,]\s*[-+]?(?:\.\d|\d+\.(?![\w.]))", "A decimal point needs a digit on each side."),
    (r"=\s*[-+]?0\d+\s*(?:$|#)", "Write numbers without leading zeros."),
    (r"=\s*[-+]?[\d.]+\s*[%\u00b0]", "Write the number without its unit."),
    (r"=\s*\([-+\d.,\s]*\)\s*$", "A list goes in square brackets, as in range = [0, 100]."),
    (r"=\s*(?:\d+\.\d+\.\d|[^\"']*s\s*[+)])", "Addresses and models go in quotes."),
    (r"=\s*[\d.]*\s*[A-Za-z/]", 'Text and durations go in quotes, as in period = "50ms".'),
)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def read_text(path: Path) -> tuple[str, str]:
    """A file's text and the encoding it was in."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise BadInput(f"{path}: the file is over the limit of {MAX_BYTES // 10**6} MB")
    encoding = marked_encoding(data) or "utf-8"
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding), encoding
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and _is_western_code_page(data):
            return data.decode("cp1252"), "cp1252"
        line = data.count(b"\n", 0, error.start) + 1
        raise BadInput(
            f"{path}:{line}: byte 0x{data[error.start]:02X} is not {encoding.upper()} text: "
            "save the file as UTF-8"
        ) from None


def _is_western_code_page(data: bytes) -> bool:
    """Whether this is what Notepad calls ANSI, and not another script or damaged UTF-8."""
    text = data.decode("cp1252", errors="replace")
    if "\ufffd" in text or re.search(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\xbf]{2}", data):
        return False
    # Cyrillic, Greek and Asian words are whole runs of high bytes. In comments they do no harm.
    tokens = (token for token in _TOKEN.findall(text) if not token.startswith("#"))
    return not re.search(r"[^\x00-\x7f]{4}", "".join(tokens))


def tidy(text: str) -> str:
    """TOML from text with any line ending, and with decimal commas where they are unambiguous."""

    def with_point(match: re.Match[str]) -> str:
        thousands = re.search(r"=[ \t]*[-+]?[1-9]\d{0,2},\d{3}(?!\d)", match[0])
        return match[0] if thousands else f"{match[1]}.{match[2]}"

    return _DECIMAL_COMMA.sub(with_point, re.sub(r"\r+\n|\r", "\n", text))


def without_passwords(text: str) -> str:
    """For a copy that is kept or shown."""
    return re.sub(rf"(?s)(\bpassword[\"']?\s*=\s*)(?:{_STRING})", r'\1"hidden"', text)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    depth = 0
    for bracket in re.findall(r"[][{}]", re.sub(rf"(?s){_STRING}|#[^\n]*", "", text)):
        depth += 1 if bracket in "[{" else -1
        if depth > MAX_NESTING:
            raise BadInput(f"{name}: brackets nest deeper than the limit of {MAX_NESTING}")
    if _MANGLED_PATH.search(text):
        text = _TOKEN.sub(_with_backslashes_kept, text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.split("\n")
        number = int(found[0]) if (found := re.search(r"\d+", place)) else len(lines)
        line = lines[number - 1].strip()
        raise BadInput(
            f"{name}:{number}: not valid TOML: {cause}: {line[:100]}{_hint(cause, line)}"
        ) from None


def _with_backslashes_kept(token: re.Match[str]) -> str:
    if not _MANGLED_PATH.match(token[0]):
        return token[0]
    return re.sub(r"\\.", lambda pair: "\\" * (pair[0][1] in "btnfr") + pair[0], token[0])


def _hint(cause: str, line: str) -> str:
    if cause.startswith("Cannot"):
        return ". A key or a table may be given only once."
    return next((f". {hint}" for pattern, hint in _HINTS if re.search(pattern, line[:500])), "")


def line_of(text: str, location: Location) -> int:
    """The line of the key at `location`, or of the nearest table around it. The text is valid."""
    lines = _Locator(text).lines
    return next(
        (lines[location[:n]] for n in range(len(location), 0, -1) if location[:n] in lines), 1
    )


class _Locator:
    """tomllib keeps no positions, so this walks the tokens once more."""

    def __init__(self, text: str) -> None:
        self.lines: dict[Location, int] = {}
        self.tokens: list[tuple[str, int]] = []
        line = 1
        for token in _TOKEN.findall(text + "\n"):
            if not token.startswith("#"):
                self.tokens.append((token, line))
            line += token.count("\n")
        self.tokens.reverse()
        table: Location = ()
        counts: dict[Location, int] = {}
        while self.tokens:
            if self.take("["):
                repeated = self.take("[")
                table = self.key((), "]")
                if repeated:
                    counts[table] = counts.get(table, -1) + 1
                    table = self.mark((*table, counts[table]))
                    self.take("]")
            elif not self.take("\n"):
                self.value(self.key(table, "="))

    def take(self, token: str) -> bool:
        return self.tokens[-1][0] == token and bool(self.tokens.pop())

    def mark(self, location: Location) -> Location:
        self.lines.setdefault(location, self.tokens[-1][1])
        return location

    def key(self, location: Location, end: str) -> Location:
        while not self.take(end):
            if not self.take("."):
                location = self.mark((*location, self.tokens[-1][0].strip("\"'")))
                self.tokens.pop()
        return location

    def value(self, location: Location) -> None:
        if self.take("{"):
            while not self.take("}"):
                if not (self.take(",") or self.take("\n")):
                    self.value(self.key(location, "="))
        elif self.take("["):
            index = 0
            while not self.take("]"):
                if not (self.take(",") or self.take("\n")):
                    self.value(self.mark((*location, index)))
                    index += 1
        else:
            while self.tokens[-1][0] not in ("\n", ",", "]", "}"):
                self.tokens.pop()
