"""Reads a model as an engineer writes it. The text is parsed, never evaluated.

sum     = term {("+" | "-") term}
term    = run {("*" | "/") run}
run     = ["+" | "-"] power {power}       side by side binds tighter than "/"
power   = atom ["^" whole number]
atom    = number | "s" | "(" sum ")" | "exp" "(" sum ")" | "e" ["^"] exponent
        | "\\frac" "(" sum ")" "(" sum ")"
"""

import re

from controller.durations import parse_number, unit_in_seconds
from controller.errors import BadInput
from controller.model_spelling import plain_model
from controller.transfer_function import MAX_ORDER, TransferFunction

MAX_LENGTH = 1000
MAX_NESTING = 20

EXAMPLE = "2.5*exp(-3s)/(10s+1)"

# In "2e-0.5s" the "e" starts a delay, since a power of ten is a whole number.
_TOKEN = re.compile(r"(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d++(?![.,]\d))?|exp|\\frac|\S")
_ONE = TransferFunction([1])
_S = TransferFunction([1, 0])


def parse_model(text: str, time_unit: str = "s") -> TransferFunction:
    """A proper, causal model in seconds, from text such as "18.7*exp(-8s)/(13.1s+1)"."""
    if len(text) > MAX_LENGTH:
        raise BadInput(f"the model is longer than the limit of {MAX_LENGTH} characters")
    try:
        model = _Parser(plain_model(text)).whole().slowed(unit_in_seconds(time_unit))
    except BadInput as error:
        raise BadInput(
            f'cannot read the model "{text}": {error}. A model looks like "{EXAMPLE}"'
        ) from None
    if not model.is_proper:
        raise BadInput(
            f'the model "{text}" is improper: its numerator has degree {len(model.numerator) - 1} '
            f"and its denominator {model.order}. Add a lag such as /(0.1s+1)"
        )
    if any(c and not 1e-100 < abs(c) < 1e100 for c in (*model.numerator, *model.denominator)):
        raise BadInput(
            f'the model "{text}" has a coefficient beyond the limits of 1e-100 and 1e100'
        )
    if model.delay < 0:
        raise BadInput(f'the model "{text}" looks into the future: write a delay as exp(-2s)')
    if model.delay > 1e9:
        raise BadInput(f'the delay of "{text}" is above the limit of 1e9 seconds')
    return model


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = _TOKEN.findall(text)
        self.tokens.reverse()
        self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.next in wanted else ""

    def unexpected(self, wanted: str) -> BadInput:
        found = f'found "{self.next}"' if self.next else "the text ends"
        return BadInput(f"expected {wanted}, but {found}")

    def at_number(self) -> bool:
        return any(character.isdecimal() for character in self.next)

    def whole(self) -> TransferFunction:
        model = self.sum()
        if self.next:
            raise self.unexpected("an operator or the end")
        return model

    def sum(self) -> TransferFunction:
        model = self.term()
        while operator := self.take("+", "-"):
            model = model + self.term() if operator == "+" else model - self.term()
        return model

    def term(self) -> TransferFunction:
        model = self.run()
        while True:
            if self.take("/"):
                # In "2/(5s+1) e^(-3s)" the delay is meant to multiply.
                model = model / self.run(continues_with=("s", "("))
            elif self.take("*") or self.next in ("e", "exp"):
                model = model * self.run()
            else:
                return model

    def run(self, continues_with: tuple[str, ...] = ("s", "(", "e", "exp")) -> TransferFunction:
        negative = self.take("+", "-") == "-"
        model = self.power()
        while self.next in continues_with:
            model = model * self.power()
        return -model if negative else model

    def power(self) -> TransferFunction:
        base = self.atom()
        if not self.take("^"):
            return base
        bracket = self.take("(")
        negative = self.take("-")
        if not self.next.isdecimal() or int(self.next) > MAX_ORDER:
            raise self.unexpected(f"a whole power up to {MAX_ORDER}")
        model = _ONE
        for _ in range(int(self.tokens.pop())):
            model = model / base if negative else model * base
        if bracket and not self.take(")"):
            raise self.unexpected('")"')
        return model

    def atom(self) -> TransferFunction:
        if self.at_number():
            return TransferFunction([parse_number(self.tokens.pop())])
        if self.take("s"):
            return _S
        if self.next == "(":
            return self.bracket()
        if self.take("exp"):
            return _delay(self.bracket())
        if self.take("e"):
            # Copying from a page loses the raising of the exponent.
            if not self.take("^") and self.next != "-":
                raise self.unexpected('"^" after "e"')
            return _delay(self.bracket() if self.next == "(" else self.bare_exponent())
        if self.take("\\frac"):
            return self.bracket() / self.bracket()
        raise self.unexpected('a number, "s", "(" or "exp"')

    def bare_exponent(self) -> TransferFunction:
        sign = -1.0 if self.take("-") else 1.0
        size = parse_number(self.tokens.pop()) if self.at_number() else 1.0
        self.take("*")
        if not self.take("s"):
            raise self.unexpected('"s" in the exponent')
        return _S * (sign * size)

    def bracket(self) -> TransferFunction:
        if not self.take("("):
            raise self.unexpected('"("')
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise BadInput(f"brackets nest deeper than the limit of {MAX_NESTING}")
        model = self.sum()
        if not self.take(")"):
            raise self.unexpected('")"')
        self.depth -= 1
        return model


def _delay(exponent: TransferFunction) -> TransferFunction:
    if exponent.order or exponent.delay or len(exponent.numerator) > 2 or exponent.numerator[-1]:
        raise BadInput("an exponent must be a multiple of s, as in exp(-2s)")
    return _ONE.with_delay(-exponent.numerator[0] / exponent.denominator[0])
