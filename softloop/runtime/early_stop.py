"""A stop that comes during the start waits until the safe values can be written."""

import signal

_SIGNALS = signal.SIGINT, signal.SIGTERM


class EarlyStop:
    """Made before the slow imports. A second signal acts at once, for a start that hangs."""

    def __init__(self) -> None:
        self.is_asked = False
        self._usual = {number: signal.signal(number, self._note) for number in _SIGNALS}

    def withdraw(self) -> None:
        for number, handler in self._usual.items():
            if signal.getsignal(number) == self._note:
                signal.signal(number, handler)

    def _note(self, *_: object) -> None:
        self.is_asked = True
        self.withdraw()
