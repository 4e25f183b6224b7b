"""Units of time as the headers of logs name them, and a sample period stated above the data."""

import re
from collections.abc import Sequence

_SPELLINGS = {
    1e-9: "ns nanoseconds",
    1e-6: "us \u03bcs usec micros microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds millisekunden milisegundos "
    "millisecondes millisecondi мс 毫秒",
    1.0: "s sec secs second seconds sek sekunde sekunden sekunder sekundy seg segundo segundos "
    "seconde secondes seconden secondi сек секунды 秒",
    60.0: "min mins minute minutes minuto minutos minuten minuti minuter minutter minuty dakika "
    "мин минуты 分 分钟",
    3600.0: "h hr hrs hour hours std stunde stunden hora horas heure heures uur uren timmar "
    "godz saat ч час часы 小时",
    86400.0: "d day days tage dias días jours giorni dagen",
}
SECONDS_BY_WORD = {word: size for size, listed in _SPELLINGS.items() for word in listed.split()}

_SIZE = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_MULTIPLE = re.compile(rf"[(\[] ?[x*]? ?(1/)?{_SIZE} ?([^\W\d_]+)[)\]]")
_SAMPLING = re.compile(
    r"[#%/ ]*(?:increment|tinc|delta_x|dt"
    r"|sampl(?:e|ing)[ _]?(?:period|interval|time|(rate|freq\w*)))"
    r" ?(?:[(\[](\w+)[)\]])? ?(?:[:=] ?(.*))?"
)
_HERTZ = {"hz": 1.0, "khz": 1e3}


def words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()))


def unit_named_in(text: str) -> float | None:
    """In seconds. A unit in brackets counts first, and may be a multiple, as in "(10 ms)"."""
    if (multiple := _MULTIPLE.search(text.lower())) and multiple[3] in SECONDS_BY_WORD:
        size = float(multiple[2].replace(",", "."))
        if 0 < size < 1e9:
            return (1 / size if multiple[1] else size) * SECONDS_BY_WORD[multiple[3]]
    for part in (*re.findall(r"[(\[]([^)\]]*)", text), text):
        if sizes := [SECONDS_BY_WORD[word] for word in words(part) & SECONDS_BY_WORD.keys()]:
            return min(sizes)
    return None


def stated_period(above: Sequence[Sequence[str]]) -> float | None:
    """From a label such as "Increment" or "Sample rate", with its value beside or below it."""
    for row, below in zip(above, [*above[1:], []], strict=False):
        for index, cell in enumerate(row):
            if label := _SAMPLING.fullmatch(cell.lower()):
                beside = " ".join(row[index + 1 : index + 3])
                for text in (label[3] or "", beside, *below[index : index + 1]):
                    if period := _period(text.lower(), label[2] or "", is_rate=bool(label[1])):
                        return period
    return None


def _period(text: str, unit: str, is_rate: bool) -> float | None:
    match = re.match(rf"{_SIZE} ?([^\W\d_]*)", text)
    if match is None or not 1e-12 < (size := float(match[1].replace(",", "."))) < 1e12:
        return None
    unit = match[2] or unit
    if unit in _HERTZ:
        return 1 / (size * _HERTZ[unit])
    if unit in SECONDS_BY_WORD:
        return size * SECONDS_BY_WORD[unit]
    return None if unit or is_rate else size
