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
