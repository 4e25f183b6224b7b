"""Which outputs a device must be sent, when some are written only on change."""

from collections.abc import Collection, Sequence
from typing import Any

from controller.driver import Device, Driver
from controller.tags import OutputSettings

_INTEGER_TYPES = ("int16", "uint16", "int32", "uint32")


class Changes:
    """Remembers the raw values that a device has taken."""

    def __init__(self, device: Device[Any]) -> None:
        self._names = [tag.name for tag in device.outputs]
        self._on_change = {
            index: tag.settings
            for index, tag in enumerate(device.outputs)
            if isinstance(tag.settings, OutputSettings) and tag.is_written_on_change
        }
        self._taken: dict[int, float] = {}

    def __bool__(self) -> bool:
        return bool(self._on_change)

    def forget(self) -> None:
        self._taken.clear()

    def pick(self, values: Sequence[float]) -> tuple[list[float], set[int]]:
        """The values that the device is to have, and the indices of those that it must be sent."""
        kept = {
            index: taken
            for index, taken in self._taken.items()
            if not _has_changed(self._on_change[index], taken, values[index])
        }
        row = [kept.get(index, value) for index, value in enumerate(values)]
        return row, set(range(len(row))) - kept.keys()

    def note(self, values: Sequence[float], refused: Collection[str]) -> None:
        self._taken = {i: values[i] for i in self._on_change if self._names[i] not in refused}


def _has_changed(output: OutputSettings, taken: float, raw: float) -> bool:
    if raw == taken or (output.type in _INTEGER_TYPES and (raw + 0.5) // 1 == (taken + 0.5) // 1):
        return False
    # A valve that is told to shut must not stay a little open.
    landmarks = (0.0, output.safe or 0.0, *(output.range or ()))
    step = abs(output.to_value(raw) - output.to_value(taken))
    return step >= output.min_change * (1 - 1e-9) or raw in map(output.to_raw, landmarks)


def on_change_warnings(driver: Driver[Any]) -> list[str]:
    """What `check` should say of a device's outputs that are written on change."""
    outputs, settings = driver.device.outputs, driver.settings
    if not (seldom := [tag.name for tag in outputs if tag.is_written_on_change]):
        return []
    found = []
    if len(outputs) > 1 and type(driver).write_only is Driver.write_only:
        found.append(
            f"the {settings.driver} driver writes all outputs together, so {', '.join(seldom)} "
            "will also be written whenever another output or the heartbeat is"
        )
    if settings.watchdog and not settings.heartbeat:
        found.append(
            f'write = "on_change" leaves {", ".join(seldom)} unwritten for longer than the '
            "watchdog waits. Feed the watchdog with a heartbeat"
        )
    return found
