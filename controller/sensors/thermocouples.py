"""The ITS-90 reference functions of thermocouples, with NIST's coefficients (Monograph 175)."""

import math

from controller.sensors.inversion import invert

# By type: the lowest temperature, then each piece's highest one and its coefficients from c0 up.
# fmt: off
_FUNCTIONS: dict[str, tuple[float, list[tuple[float, tuple[float, ...]]]]] = {
    "K": (-270, [
        (0, (
            0.0, 0.039450128025, 2.3622373598e-05, -3.2858906784e-07, -4.9904828777e-09,
            -6.7509059173e-11, -5.7410327428e-13, -3.1088872894e-15, -1.0451609365e-17,
            -1.9889266878e-20, -1.6322697486e-23,
        )),
        (1372, (
            -0.017600413686, 0.038921204975, 1.8558770032e-05, -9.9457592874e-08, 3.1840945719e-10,
            -5.6072844889e-13, 5.6075059059e-16, -3.2020720003e-19, 9.7151147152e-23,
            -1.2104721275e-26,
        )),
    ]),
    "J": (-210, [
        (760, (
            0.0, 0.050381187815, 3.047583693e-05, -8.568106572e-08, 1.3228195295e-10,
            -1.7052958337e-13, 2.0948090697e-16, -1.2538395336e-19, 1.5631725697e-23,
        )),
        (1200, (
            296.45625681, -1.4976127786, 0.0031787103924, -3.1847686701e-06, 1.5720819004e-09,
            -3.0691369056e-13,
        )),
    ]),
    "T": (-270, [
        (0, (
            0.0, 0.038748106364, 4.4194434347e-05, 1.1844323105e-07, 2.0032973554e-08,
            9.0138019559e-10, 2.2651156593e-11, 3.6071154205e-13, 3.8493939883e-15,
            2.8213521925e-17, 1.4251594779e-19, 4.8768662286e-22, 1.079553927e-24, 1.3945027062e-27,
            7.9795153927e-31,
        )),
        (400, (
            0.0, 0.038748106364, 3.329222788e-05, 2.0618243404e-07, -2.1882256846e-09,
            1.0996880928e-11, -3.0815758772e-14, 4.547913529e-17, -2.7512901673e-20,
        )),
    ]),
    "N": (-270, [
        (0, (
            0.0, 0.026159105962, 1.0957484228e-05, -9.3841111554e-08, -4.6412039759e-11,
            -2.6303357716e-12, -2.2653438003e-14, -7.6089300791e-17, -9.3419667835e-20,
        )),
        (1300, (
            0.0, 0.025929394601, 1.571014188e-05, 4.3825627237e-08, -2.5261169794e-10,
            6.4311819339e-13, -1.0063471519e-15, 9.9745338992e-19, -6.0863245607e-22,
            2.0849229339e-25, -3.0682196151e-29,
        )),
    ]),
    "S": (-50, [
        (1064.18, (
            0.0, 0.00540313308631, 1.2593428974e-05, -2.32477968689e-08, 3.22028823036e-11,
            -3.31465196389e-14, 2.55744251786e-17, -1.25068871393e-20, 2.71443176145e-24,
        )),
        (1664.5, (
            1.32900444085, 0.00334509311344, 6.54805192818e-06, -1.64856259209e-09,
            1.29989605174e-14,
        )),
        (1768.1, (
            146.628232636, -0.258430516752, 0.000163693574641, -3.30439046987e-08,
            -9.43223690612e-15,
        )),
    ]),
}
# fmt: on
_K_HUMP = 0.1185976, -1.183432e-4, 126.9686  # a0 exp(a1 (t - a2)^2), added above 0 degrees
_ROUNDING = 0.0005  # of the tables, in millivolts


def span_of(letter: str) -> tuple[float, float]:
    """The temperatures for which the type's function holds."""
    lowest, pieces = _FUNCTIONS[letter]
    return lowest, pieces[-1][0]


def thermocouple_millivolts(letter: str, celsius: float) -> float:
    """The voltage against a junction at 0 degrees, or NaN outside the type's span."""
    lowest, pieces = _FUNCTIONS[letter]
    for highest, coefficients in pieces:
        if lowest <= celsius <= highest:
            total = 0.0
            for coefficient in reversed(coefficients):
                total = total * celsius + coefficient
            if letter == "K" and celsius > 0:
                total += _K_HUMP[0] * math.exp(_K_HUMP[1] * (celsius - _K_HUMP[2]) ** 2)
            return total
    return math.nan


def thermocouple_celsius(letter: str, millivolts: float) -> float:
    """The inverse, solved for: NIST's inverse polynomials are up to 0.06 degrees off."""
    span = span_of(letter)
    celsius = invert(lambda t: thermocouple_millivolts(letter, t), millivolts, *span)
    if math.isnan(celsius):
        for end in span:
            if abs(millivolts - thermocouple_millivolts(letter, end)) <= _ROUNDING:
                return end
    return celsius
