"""Sensors that Linux shows as files. A read can block for seconds, so each has a thread."""

import asyncio
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

_LONGEST_FILE = 256


def read_file(path: Path) -> str:
    with path.open(encoding="ascii", errors="replace") as file:
        return file.read(_LONGEST_FILE)


class ThreadedReads:
    """Takes all readings at once. One that fails or hangs costs only its own tag."""

    def __init__(self, timeout: float, problems: dict[str, str]) -> None:
        self._timeout, self._problems = timeout, problems
        self._threads: ThreadPoolExecutor | None = None
        self._running: dict[str, Future[float]] = {}

    async def take(self, measures: Mapping[str, Callable[[], float]]) -> list[float]:
        """A value per tag: NaN, and a problem, where `OSError` or `ValueError` was raised."""
        threads = self._threads = self._threads or ThreadPoolExecutor(len(measures) or 1, "sensor")
        return await asyncio.gather(*(self._take(threads, *item) for item in measures.items()))

    def close(self) -> None:
        threads, self._threads = self._threads, None
        if threads:
            threads.shutdown(wait=False)

    async def _take(
        self, threads: ThreadPoolExecutor, name: str, measure: Callable[[], float]
    ) -> float:
        try:
            if name in self._running and not self._running[name].done():
                raise TimeoutError  # its thread is still stuck; do not pile up more
            self._running[name] = threads.submit(measure)
            async with asyncio.timeout(self._timeout):
                value = await asyncio.wrap_future(self._running[name])
        except TimeoutError:
            self._problems[name] = f"no reading within {self._timeout:g} s"
        except (OSError, ValueError) as error:
            self._problems[name] = str(error)
        else:
            self._problems.pop(name, None)
            return value
        return math.nan
