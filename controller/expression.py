"""Arithmetic and Boolean expressions over signals. They are parsed, never run as Python."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from controller.errors import BadInput, did_you_mean
from controller.settings import as_number
from controller.signals import HUGE, Signal

MAX_LENGTH = 1000
MAX_DEPTH = 60

Signals = Mapping[str, Signal]
Term = Callable[[Signals], float]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_ANY = range(2, 65)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], range]] = {
    **{name: (getattr(math, name), range(1, 2)) for name in ("sqrt", "exp", "log", "log10")},
    **{name: (getattr(math, name), range(1, 2)) for name in ("sin", "cos", "tan", "floor", "ceil")},
    "abs": (abs, range(1, 2)),
    "round": (lambda x: math.floor(x + 0.5), range(1, 2)),
    "min": (min, _ANY),
    "max": (max, _ANY),
    "clamp": (lambda x, low, high: min(max(x, low), high), range(3, 4)),
    "xor": (lambda a, b: bool(a) != bool(b), range(2, 3)),
}
_SPELLINGS = (
    (r"(?i)\b(and|or|not)\b", lambda m: m[0].lower()),
    (r"(?i)\b(true|false)\b", lambda m: m[0].capitalize()),
    (r"\^", "**"),
    (r"<>", "!="),
    (r"(?<![<>!=])=(?!=)", "=="),
    (r"\s+", " "),
)


@dataclass(frozen=True)
class Expression:
    text: str
    is_bool: bool
    names: tuple[str, ...]
    required: tuple[str, ...]  # all but those that the expression itself tests with good()
    term: Term = field(repr=False, compare=False)
    # By signal, if it is a weighted sum of them plus a constant.
    slopes: Mapping[str, float] | None = field(repr=False, compare=False)
    # Each signal that is compared with a number, and that number.
    thresholds: tuple[tuple[str, float], ...] = field(repr=False, compare=False)

    def value(self, signals: Signals) -> float:
        """NaN if a signal that it needs is bad, or the arithmetic fails."""
        try:
            if all(signals[name].good for name in self.required):
                return self.term(signals)
        except (ArithmeticError, ValueError):
            pass
        return math.nan


def parse_expression(text: object) -> Expression:
    if isinstance(text, Expression):
        return text
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise BadInput(f"expected an expression as text, of at most {MAX_LENGTH} characters")
    source = text
    for pattern, replacement in _SPELLINGS:
        source = re.sub(pattern, replacement, source)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise BadInput(
            f'cannot read "{text}": {getattr(error, "msg", "it nests too deeply")}'
        ) from None
    builder = _Builder()
    term = builder.build(tree, 0)
    required = tuple(name for name in builder.names if name not in builder.tested)
    slopes = None if (weights := _weights(tree)) is None else {k: weights[k] for k in weights if k}
    thresholds = tuple(_thresholds(tree))
    return Expression(
        text, _is_bool(tree), tuple(builder.names), required, term, slopes, thresholds
    )


class _Builder:
    def __init__(self) -> None:
        self.names: dict[str, None] = {}
        self.tested: set[str] = set()

    def build(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise BadInput(f"the expression nests deeper than the limit of {MAX_DEPTH}")

        def terms(*nodes: ast.expr) -> list[Term]:
            return [self.build(child, depth + 1) for child in nodes]

        match node:
            case ast.Constant(value=int() | float() as value):
                number = float(value) if isinstance(value, bool) else as_number(value)
                return lambda _: number
            case ast.Name() | ast.Attribute():
                name = self.name(node)
                return lambda signals: _checked(
                    signals[name].value if signals[name].good else math.nan
                )
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _call(_OPERATORS[type(op)], terms(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _call(_OPERATORS[type(op)], terms(left, right))
            case ast.BoolOp(op, values):
                combine, parts = all if isinstance(op, ast.And) else any, terms(*values)
                return lambda signals: float(combine(part(signals) for part in parts))
            case ast.Compare(left, ops, rights) if all(type(op) in _OPERATORS for op in ops):
                tests = [_OPERATORS[type(op)] for op in ops]
                return _call(
                    lambda *v: all(test(*v[i : i + 2]) for i, test in enumerate(tests)),
                    terms(left, *rights),
                )
            case ast.IfExp(test, body, orelse):
                condition, then, otherwise = terms(test, body, orelse)
                return lambda signals: then(signals) if condition(signals) else otherwise(signals)
            case ast.Call(ast.Name("good"), [argument], []):
                self.tested.add(tested := self.name(argument))
                return lambda signals: float(signals[tested].good)
            case ast.Call(ast.Name(called), arguments, []):
                if called.lower() not in _FUNCTIONS:
                    hint = did_you_mean(called, [*_FUNCTIONS, "good"])
                    raise BadInput(f'no function named "{called}".{hint}')
                function, counts = _FUNCTIONS[called.lower()]
                if len(arguments) not in counts:
                    raise BadInput(f"{called} takes {counts[0]} arguments, not {len(arguments)}")
                return _call(function, terms(*arguments))
            case ast.Tuple():
                raise BadInput(
                    "a comma stands outside a function: write numbers with a decimal point"
                )
        raise BadInput("only numbers, signals, operators and the listed functions may stand here")

    def name(self, node: ast.expr) -> str:
        parts: list[str] = []
        while isinstance(node, ast.Attribute):
            parts.insert(0, node.attr)
            node = node.value
        if not isinstance(node, ast.Name):
            raise BadInput("expected the name of a signal")
        self.names[name := ".".join([node.id, *parts])] = None
        return name


def _call(function: Callable[..., Any], terms: list[Term]) -> Term:
    return lambda signals: _checked(float(function(*[term(signals) for term in terms])))


def _checked(value: float) -> float:
    # A NaN must not slip through a comparison as "false".
    if not -HUGE <= value <= HUGE:
        raise ValueError
    return value


def _is_bool(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
            return True
        case ast.Call(ast.Name("good" | "xor")):
            return True
    return False


def _weights(node: ast.expr) -> dict[str, float] | None:
    """Of a linear term: by signal, with the constant under an empty name."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return {"": float(value)}
        case ast.Name() | ast.Attribute():
            return {ast.unparse(node): 1.0}
        case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
            return _weights(ast.BinOp(ast.Constant(_OPERATORS[type(op)](1)), ast.Mult(), operand))
        case ast.BinOp(left, op, right) if (a := _weights(left)) and (b := _weights(right)):
            apply = _OPERATORS[type(op)]
            if isinstance(op, ast.Add | ast.Sub):
                return {name: apply(a.get(name, 0.0), b.get(name, 0.0)) for name in a | b}
            if isinstance(op, ast.Mult) and list(a) == [""]:
                a, b = b, a
            if list(b) == [""] and (
                isinstance(op, ast.Mult) or (isinstance(op, ast.Div) and b[""])
            ):
                return {name: apply(weight, b[""]) for name, weight in a.items()}
    return None


def _thresholds(tree: ast.expr) -> Iterator[tuple[str, float]]:
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare) or isinstance(node.ops[0], ast.NotEq):
            continue
        for left, right in pairwise([node.left, *node.comparators]):
            gap = _weights(ast.BinOp(left, ast.Sub(), right)) or {}
            if len(names := [name for name in gap if name and gap[name]]) == 1:
                yield names[0], -gap.get("", 0.0) / gap[names[0]]
