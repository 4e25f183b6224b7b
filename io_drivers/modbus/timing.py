"""How fast a unit may be asked: the request gap that it needs, and the back-off of a dead one."""

import time

from controller.driver import DeviceError

_GAPS = (0.0, 0.03, 0.06, 0.12, 0.25)
_RECOVERY_GAP = 0.12
# A request earns a chance with every few answers, so that noise alone does not lengthen the gap.
_MOST_CHANCES, _ANSWERS_PER_CHANCE = 4, 4
_ANSWERS_TO_HURRY = 500
_BACKOFF_AT_A_STOP = 0.75  # lets a live unit have the line for its own safe values


class NoAnswer(DeviceError):
    """The link works, but this unit gave no valid reply in time."""

    def __init__(self, problem: str, pause: float) -> None:
        super().__init__(problem)
        self.pause = pause  # the silence before the request


class UnitTiming:
    """What is known of one unit. It outlives connections."""

    def __init__(self) -> None:
        self.is_answering = False
        self.failures = 0
        self._failed_at = 0.0
        self._problem = ""
        self._recovering = False
        self._step = self._answers = 0
        self._gaps_help = True
        self._chances: dict[bytes, float] = {}  # by request: misses left before the gap grows

    @property
    def learnt_gap(self) -> float:
        return _GAPS[self._step]

    @property
    def gap(self) -> float:
        """The silence to leave before the next request."""
        return max(self.learnt_gap, _RECOVERY_GAP) if self._recovering else self.learnt_gap

    def answered(self) -> None:
        """Note a sign of life."""
        self.is_answering, self.failures = True, 0

    def completed(self, pdu: bytes) -> None:
        """Note that a request has its answer. Now and then, see if a shorter gap will do."""
        self.answered()
        if not self._recovering:
            chances = self._chances.get(pdu[:3], 1) + 1 / _ANSWERS_PER_CHANCE
            self._chances[pdu[:3]] = min(chances, _MOST_CHANCES)
        self._recovering = False
        self._answers += 1
        if self._answers >= _ANSWERS_TO_HURRY:
            self._answers, self._gaps_help = 0, True
            if self._step:
                self._step -= 1
                self._chances.clear()

    def missed(self, pdu: bytes, pause: float) -> bool:
        """Note a request without an answer. True if haste may be the cause."""
        hasty = self.is_answering and pause < _GAPS[-1] + _RECOVERY_GAP
        if hasty and self._gaps_help:
            self._chances[pdu[:3]] = chances = self._chances.get(pdu[:3], 1) - 1
            if chances <= 0:
                # If the longest gap is no cure, requests are lost for another reason.
                self._step, self._answers = (self._step + 1) % len(_GAPS), 0
                self._gaps_help = self._step > 0
                self._chances.clear()
        self.is_answering, self._recovering = False, True
        return hasty

    def give_up(self, error: NoAnswer) -> DeviceError:
        self.failures += 1
        self._failed_at, self._problem = time.monotonic(), str(error)
        return DeviceError(self._problem)

    def check_backoff(self, timeout: float, most_timeouts: int, stopping: bool) -> None:
        """Raise the unit's problem again while it must leave a shared link to the others."""
        # No back-off after the first failure: a safe value may be waiting.
        backoff = min(4 * max(self.failures - 1, 0) ** 2, most_timeouts) * timeout
        if stopping:
            backoff = min(backoff, _BACKOFF_AT_A_STOP)
        if time.monotonic() - self._failed_at < backoff:
            raise DeviceError(self._problem)
