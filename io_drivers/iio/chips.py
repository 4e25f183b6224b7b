"""Finds the chips that the kernel shows as folders. Nothing here talks to a chip."""

import re
from dataclasses import dataclass
from pathlib import Path

from controller.driver import DeviceError
from io_drivers import ds18b20
from io_drivers.kernel_files import read_file

FOLDERS = ("/sys/bus/iio/devices", "/sys/class/hwmon", "/sys/class/pwm")

# The kernel names some chips after their driver.
_DRIVER_NAMES = {
    "ads1115": "ads1015",
    "max6675": "maxim_thermocouple",
    "max31855": "maxim_thermocouple",
}
_BUS_ADDRESS = re.compile(r"spi\d+\.\d+|\d+-[0-9a-f]{4}|[0-9a-f]+\.\w+")
_CHANNEL_FILE = re.compile(r"(?:in_|out_)?(\w[\w-]*)_(?:raw|input)")


@dataclass(frozen=True)
class Chip:
    """A chip, by what a file needs to reach it."""

    driver: str
    chip: str  # the part, where the device tree names it; else the kernel's name
    bus: str
    addresses: tuple[str, ...]
    folder: str


def part_of(name: str) -> str:
    """A chip's name without the letter of its thermocouple type."""
    return re.sub(r"^(max31855)[a-z]$", r"\1", name.strip().lower())


def attribute(path: Path) -> str:
    """The text of a file that need not exist."""
    try:
        return read_file(path).strip()
    except OSError:
        return ""


def chips_in(*folders: str) -> list[Chip]:
    return [
        _describe(path)
        for folder in folders
        for pattern in ("iio:device*", "hwmon*", "pwmchip*")
        for path in sorted(Path(folder).glob(pattern))
    ]


def list_chips() -> list[Chip]:
    """Every chip and one-wire thermometer of this computer, for `probe`."""
    thermometers = [
        Chip("ds18b20", ds18b20.FAMILIES[sensor[:2]], "", (sensor,), f"{ds18b20.FOLDER}/{sensor}")
        for sensor in ds18b20.sensors_in(Path(ds18b20.FOLDER))
    ]
    return chips_in(*FOLDERS) + thermometers


def find_chip(name: str, bus: str | None, folder: str | None) -> Chip:
    """The one chip that fits. Of two alike none is taken: their order can change at each boot."""
    chips = chips_in(folder) if folder else chips_in(*FOLDERS)
    fitting = [chip for chip in chips if _is_named(chip, name)]
    if bus:
        fitting = [chip for chip in fitting if bus in Path(chip.folder).resolve().parts]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        choices = " or ".join(
            f'bus = "{chip.bus}"' if chip.bus else f'chip = "{Path(chip.folder).name}"'
            for chip in fitting
        )
        raise DeviceError(f"{len(fitting)} chips are named {name}. Choose one with {choices}")
    found = ", ".join(f"{chip.chip} at {chip.bus}" if chip.bus else chip.chip for chip in chips)
    raise DeviceError(
        f"there is no chip {name}{f' at {bus}' if bus else ''} (found: {found or 'none'}). "
        "Check its dtoverlay line in config.txt, and reboot"
    )


def _is_named(chip: Chip, name: str) -> bool:
    folder, part = Path(chip.folder), part_of(name)
    if part in (folder.name, attribute(folder / "name").lower()):
        return True
    return part_of(chip.chip) in (part, _DRIVER_NAMES.get(part))


def _describe(folder: Path) -> Chip:
    buses = [part for part in folder.resolve().parent.parts if _BUS_ADDRESS.fullmatch(part)]
    if folder.name.startswith("pwmchip"):
        count = attribute(folder / "npwm")
        name = "pwm"
        addresses = [f"pwm{number}" for number in range(int(count) if count.isdecimal() else 0)]
    else:
        name = attribute(folder / "name")
        if name in _DRIVER_NAMES.values():  # "maxim,max31855k\0maxim,max31855\0"
            compatible = attribute(folder / "of_node" / "compatible").partition("\0")[0]
            name = compatible.rpartition(",")[2] or name
        matches = (_CHANNEL_FILE.fullmatch(path.name) for path in folder.glob("*"))
        addresses = sorted({match[1] for match in matches if match})
    return Chip("iio", name, buses[-1] if buses else "", tuple(addresses), str(folder))
