"""A rate limit: a token bucket."""

import time


class Allowance:
    """So many a second, and a second's worth at once."""

    def __init__(self, per_second: float) -> None:
        self._per_second = self._left = per_second
        self._counted_at = time.monotonic()

    def take(self, count: int = 1) -> bool:
        """More than is left can be taken, and must then be waited off."""
        self.add(0)
        if self._left < 1:
            return False
        self._left -= count
        return True

    def add(self, count: int) -> None:
        """Give some back, or with a negative count charge them whatever is left."""
        now = time.monotonic()
        earned = (now - self._counted_at) * self._per_second
        self._left, self._counted_at = min(self._left + earned + count, self._per_second), now
