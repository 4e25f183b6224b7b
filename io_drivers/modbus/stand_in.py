"""An emulated Modbus unit that passes raw numbers on as they are, in place of any device."""

from collections.abc import Iterator, Mapping

from controller.driver import DeviceSettings
from controller.tags import TagSettings
from io_drivers.modbus.tcp import ModbusTcpSettings

_REGISTERS = 4  # of a float64

Tags = Mapping[str, TagSettings]


def stand_in(
    like: DeviceSettings,
    inputs: Tags,
    outputs: Tags,
    places: Iterator[int],
    at: Mapping[str, object] | None,
) -> tuple[DeviceSettings, Tags, Tags]:
    """Its settings and its tags. `at` are the keys that lead to it, once it is emulated.

    All stand-ins share one link, so they share `places` too.
    """

    def placed(table: str, tags: Tags) -> Tags:
        wire = {"type": "float64", "word_order": None, "byte_order": None}
        return {
            name: tag.model_copy(update={**wire, "address": f"{table}:{next(places) * _REGISTERS}"})
            for name, tag in tags.items()
        }

    inputs, outputs = placed("input", inputs), placed("holding", outputs)
    keys = like.model_dump(include={"poll_period", "stale_after", "watchdog"}, exclude_none=True)
    keys |= {"heartbeat": f"holding:{next(places) * _REGISTERS}"} if like.watchdog else {}
    settings = ModbusTcpSettings.checked({"driver": "modbus_tcp", "host": "127.0.0.1", **keys})
    return settings.model_copy(update=at or {"port": 0}), inputs, outputs
