"""Finds the example files and the firmware, in a wheel or in a checkout."""

from pathlib import Path


def shipped(relative: str) -> Path:
    package = Path(__file__).parent
    in_wheel = package / "shipped" / relative
    return in_wheel if in_wheel.exists() else package.parent / relative
