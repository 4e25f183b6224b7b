"""Python blocks for the trials."""


class Witness:
    """Only reads its signal, so that an output can show it without reporting back to it."""

    def step(self, dt, signal):
        return signal


class Integrator:
    def __init__(self, gain):
        self.gain, self.total = gain, 0.0

    def step(self, dt, rate):
        self.total += self.gain * rate * dt
        return self.total

    def state(self):
        return {"total": self.total}

    def restore(self, state):
        self.total = state["total"]
