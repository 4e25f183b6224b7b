"""Johansson's quadruple tank (2000), in cm, s and V, for the two quadruple_tank files."""

from math import sqrt

AREAS = (28, 32, 28, 32)
OUTLETS = (0.071, 0.057, 0.071, 0.057)
GRAVITY = 981


class QuadrupleTank:
    """Each pump feeds a lower tank, and the upper tank that drains into the other lower one."""

    def __init__(self, pump_gain_1, pump_gain_2, share_1, share_2, rest_voltage):
        self.pump_gain_1, self.pump_gain_2 = pump_gain_1, pump_gain_2
        self.share_1, self.share_2 = share_1, share_2
        q1, q2, q3, q4 = self.pumped(rest_voltage, rest_voltage)
        flows = zip((q1 + q3, q2 + q4, q3, q4), OUTLETS, strict=True)
        levels = [(flow / outlet) ** 2 / (2 * GRAVITY) for flow, outlet in flows]
        self.initial_state = dict(zip(("h1", "h2", "h3", "h4"), levels, strict=True))
        self.limits = dict.fromkeys(self.initial_state, (0, 20))

    def pumped(self, v1, v2):
        first, second = self.pump_gain_1 * v1, self.pump_gain_2 * v2
        lower = self.share_1 * first, self.share_2 * second
        return (*lower, second - lower[1], first - lower[0])

    def derivatives(self, t, x, v1, v2):
        drained = [a * sqrt(2 * GRAVITY * h) for a, h in zip(OUTLETS, x, strict=True)]
        from_above = (drained[2], drained[3], 0, 0)
        tanks = zip(self.pumped(v1, v2), from_above, drained, AREAS, strict=True)
        return [(pumped + above - out) / area for pumped, above, out, area in tanks]
