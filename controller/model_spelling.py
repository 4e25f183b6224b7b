"""Rewrites a model copied from a paper, MATLAB or Python into the text that the parser reads."""

import re
import unicodedata

from controller.errors import BadInput

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00b7\u00d7\u22c5\u2219\u2217", "*")
    | dict.fromkeys("\u2044\u2215\u00f7", "/")
    | dict.fromkeys("\u2061\u2062\u200b\ufeff$", "")
    | dict(zip("[]{}\u2018\u2019", "()()''", strict=True))
)
_RAISED = re.compile("[\u207a\u207b]?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079\u02e2]+")
_NAME = re.compile(r"[^\W\d][\w/() ]{0,30}:?=")
_LIST = r"\s*(\([^()]*\)|[^\s,()]+)\s*"
_TF_CALL = re.compile(rf"(?:\w+\.)*(?:tf|transferfunction)\s*\({_LIST},{_LIST}(?:,([^()]*))?\)")
_TF_DELAY = re.compile(r"""["']?(?:input|output|io)_?delay["']?\s*[,=]\s*([\d.e+-]+)""")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?")
# A factor such as 2.5e-3s. Programs print a power of ten as e-03, which is left alone.
_FLAT_DELAY = re.compile(
    r"(?:^[-+(\s]*|\*\s*)(\d+[.,]?\d*|\.\d+)e-([1-9]\d*)\s*s(?=\s*\)?\s*(?:[/*(]|$))"
)


def plain_model(text: str) -> str:
    """Lower case, without a name in front, typographic signs or calls of tf()."""
    plain = _RAISED.sub(r"^(\g<0>)", text)
    plain = unicodedata.normalize("NFKC", plain).lower().translate(_TYPOGRAPHY).strip("; \t\r\n")
    plain = re.sub(r"\\(?:left|right|,)|\\(?=exp)|\b(?:np|numpy|math)\.", "", plain)
    plain = plain.replace("**", "^").replace("\\cdot", "*")
    if name := _NAME.match(plain):
        plain = plain[name.end() :]
    plain = _with_delays_raised(plain, is_typeset=bool(re.search("[\u2212\u2013]", text)))
    return _TF_CALL.sub(_quotient, plain)


def _with_delays_raised(text: str, is_typeset: bool) -> str:
    """A page's 2.5 e^(-3s) is copied as 2.5e-3s, which is also 0.0025 s."""
    for match in _FLAT_DELAY.finditer(text):
        before = text[: match.start()]
        gain, power = match.groups()
        is_our_own = not is_typeset and len(power) > 1 and text.startswith(f"{match[0]})")
        if is_our_own or before.count("(") > before.count(")"):
            continue
        if not is_typeset:
            raise BadInput(
                f'"{gain}e-{power}s" is ambiguous: write {gain}*exp(-{power}s) for a delay, '
                f"or {gain}e-{power}*s for a small number times s"
            )
        return f"{text[: match.end(1)]}*exp(-{power}s){text[match.end() :]}"
    return text


def _quotient(call: re.Match[str]) -> str:
    delay = _TF_DELAY.fullmatch(call[3].strip()) if call[3] else None
    if call[3] and not delay:
        raise BadInput(
            "tf() takes a numerator, a denominator and perhaps 'InputDelay', 3. "
            "A sampled model is not read"
        )
    return f"({_polynomial(call[1])}/{_polynomial(call[2])}*exp(-{delay[1] if delay else 0}*s))"


def _polynomial(listed: str) -> str:
    coefficients = re.split(r"[\s,]+", listed.strip("(), "))
    if not all(map(_NUMBER.fullmatch, coefficients)):
        raise BadInput("tf() takes lists of numbers, as in tf([2.5], [10 1])")
    terms = [f"({c})*s^{power}" for power, c in enumerate(reversed(coefficients))]
    return f"({'+'.join(terms)})"
