"""Checks the arguments that the tuning functions share."""

import math
import re
from collections.abc import Collection

from controller.durations import parse_duration, parse_number
from controller.errors import BadInput, did_you_mean
from controller.model_text import parse_model
from controller.transfer_function import TransferFunction

Model = str | TransferFunction
Duration = float | str


def as_model(model: Model) -> TransferFunction:
    if isinstance(model, str):
        return parse_model(model)
    if not isinstance(model, TransferFunction):
        raise BadInput('a model is a TransferFunction, or text such as "2*exp(-s)/(5s+1)"')
    if not model.is_proper or model.delay < 0:
        raise BadInput(f"the model {model} is improper or looks into the future")
    return model


def as_plant(model: Model) -> TransferFunction:
    """A model that feedback can hold at a setpoint."""
    plant = as_model(model)
    if plant.gain == 0:
        raise BadInput(f"the model {plant} has no steady-state gain, so no setpoint can be held")
    sizes = [abs(size) for size in (plant.gain, plant.delay, *plant.poles, *plant.zeros) if size]
    if not 1e-12 <= min(sizes) <= max(sizes) <= 1e12:
        raise BadInput(f"the gain and the times of {plant} must lie between 1e-12 and 1e12")
    return plant


def rule_named(name: str, known: Collection[str]) -> str:
    """The rule's own spelling, from any case and with spaces or underscores for its hyphens."""
    rule = re.sub(r"[\s_\u2013]+", "-", name.strip().lower()).replace("ziegler-nichols", "zn")
    for spelling in (rule, rule.removesuffix("-pi")):
        if spelling in known:
            return spelling
    hint = did_you_mean(rule, known) or f" Choose from: {', '.join(known)}."
    raise BadInput(f'no rule named "{name}".{hint}')


def share(value: float | str) -> float:
    """A fraction, given as one or as text such as "20%"."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    return parse_number(text[:-1]) / 100 if text.endswith("%") else parse_number(text)


def seconds(value: Duration, what: str) -> float:
    """A duration that is not negative."""
    result = parse_duration(value)
    if result < 0:
        raise BadInput(f"{what} cannot be negative")
    return result


def positive(value: float, what: str) -> float:
    if not 0 < value < math.inf:
        raise BadInput(f"{what} must be above 0")
    return float(value)
