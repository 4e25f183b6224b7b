"""The base of blocks that may stand between a setpoint and its loop."""

from controller.blocks.base import Block


class Conduit(Block):
    """Passes on a setpoint's order to stop controlling, once all that drive it give that order."""

    def connect(self) -> None:
        wiring, step = self.wiring, self.step
        sources = [wiring.signals[wiring.aliases.get(s, s)] for s in wiring.driven_by[self.name]]
        orders = [signal for signal in sources if signal.is_off is not None]
        kind = self.settings.type
        # What is off counts as lowest, so another input takes over at any selector but `min`.
        if not orders or (kind in ("max", "median") and len(orders) < len(self.settings.inputs)):
            return
        outputs = [wiring.signals[path] for path in wiring.produced_by[self.name]]
        rule = any if kind == "min" else all

        def step_and_pass_on(dt: float) -> None:
            step(dt)
            is_off = rule(signal.is_off for signal in orders)
            for signal in outputs:
                signal.is_off = is_off

        for signal in outputs:
            signal.is_off = False
        # Only here, so that a file without such an order pays nothing for it.
        self.step = step_and_pass_on  # type: ignore[method-assign]
