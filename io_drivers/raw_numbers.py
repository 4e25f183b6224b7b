"""What a raw number becomes on its way to a device: clamped and rounded, never wrapped."""

from controller.driver import Tag
from controller.tags import OutputSettings


def clamp(value: float, low: float, high: float) -> float:
    """The nearest value within the limits. NaN has none, and must not reach an actuator."""
    if value != value:
        raise ValueError("NaN cannot be written to a device")
    return low if value < low else high if value > high else value


def whole(value: float, low: float, high: float) -> int:
    """The nearest integer within the limits. Halves go up, so 0.5 switches a bit on."""
    limited = clamp(value, low, high)
    return min(int(limited // 1) + (limited % 1 >= 0.5), int(high))


def safe_raw(tag: Tag) -> float:
    """An output's safe value before encoding; 0 for a heartbeat."""
    settings = tag.settings
    return settings.to_raw(settings.safe or 0.0) if isinstance(settings, OutputSettings) else 0.0


def check_safe_fits(tag: Tag, low: float, high: float) -> None:
    """Refuse a safe value that clamping would turn into another."""
    if not low - 0.5 < safe_raw(tag) < high + 0.5:
        raise tag.error(
            f"the raw safe value {safe_raw(tag):g} does not fit {tag.settings.address}, which "
            f"takes {low:g} to {high:g}. Change safe, type or raw_range",
            "safe",
        )


def clamping_warnings(tag: Tag, low: float, high: float) -> list[str]:
    """A warning if part of an output's range cannot be written."""
    ends = tag.settings.raw_range or tag.settings.range
    if not ends or low <= min(ends) <= max(ends) <= high:
        return []
    return [
        f"output {tag.name} spans raw values {min(ends):g} to {max(ends):g}, but "
        f"{tag.settings.address} takes {low:g} to {high:g}; the rest is clamped"
    ]
