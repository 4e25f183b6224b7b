"""How the control law takes the output back, by what has happened since it last had it."""

from enum import IntEnum


class Start(IntEnum):
    """Retained state holds these numbers."""

    RUNNING = 0  # the last step was automatic too
    CHOSEN = 1  # from an output that a person or another controller chose, which is learnt
    INTERRUPTED = 2  # after a fault or a trip, from an output that teaches nothing
    WARM = 3  # from the restored output, after a stop
    COLD = 4  # from the initial output plus proportional action
    EDITED = 5  # from the loop's own output, under other settings


class Cause(IntEnum):
    CHOSEN = 0  # somebody else has set the output
    HELD = 1  # a step in manual
    FAULT = 2  # a step with a bad input, or with the output forced or not delivered
    EDITED = 3
    STOPPED = 4
    OUTDATED = 5  # the restored output has waited too long for good inputs


def _transitions() -> dict[Start, tuple[Start, ...]]:
    running, chosen, interrupted, warm, cold, edited = Start
    # fmt: off
    return {
        #             CHOSEN  HELD         FAULT        EDITED       STOPPED OUTDATED
        running:     (chosen, chosen,      interrupted, edited,      warm,   running),
        edited:      (chosen, chosen,      interrupted, edited,      warm,   edited),
        chosen:      (chosen, chosen,      interrupted, chosen,      warm,   chosen),
        interrupted: (chosen, interrupted, interrupted, interrupted, warm,   interrupted),
        warm:        (chosen, interrupted, warm,        warm,        warm,   interrupted),
        cold:        (chosen, chosen,      cold,        cold,        cold,   cold),
    }
    # fmt: on


TRANSITIONS = _transitions()
"""By start and cause. An automatic step leads from any start to `RUNNING`."""


FIRST_STEPS = (Start.WARM, Start.COLD)
"""Until then the consumer stands at its safe value, which is no reason to follow it."""
