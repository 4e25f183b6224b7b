"""The keys of a `text` device."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from controller.errors import BadInput, SettingsError
from controller.settings import Duration, PositiveDuration, Switch, Text, Whole
from io_drivers.emulated_wire import split_endpoint
from io_drivers.serial_line import SOCKET_PREFIX, Baud, SerialSettings

_BOOT_TIME = 2.0  # of an Arduino, which restarts when its port is opened
_BANNER_TIME = 0.1


class TextSettings(SerialSettings):
    TAG_KEYS = ("unit", "sensor")  # it converts a reply to the unit

    mode: Literal["ask", "stream"] = "ask"
    baud: Baud = 9600
    data_bits: Annotated[Whole, Field(ge=7, le=8)] = 8
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Annotated[Whole, Field(ge=1, le=2)] = 1
    timeout: PositiveDuration = 1.0
    line_end: Annotated[str, Field(max_length=4)] = "\n"
    decimal: Literal[".", ","] = "."
    echo: Switch = True
    setup: Annotated[tuple[Text, ...], Field(max_length=100)] = ()
    request_gap: Duration = 0.0
    reset_time: Duration | None = None

    @model_validator(mode="before")
    @classmethod
    def _join_host_and_port(cls, table: Any) -> Any:
        if not isinstance(table, dict) or not ("host" in table or type(table.get("port")) is int):
            return table
        host, port = table.get("host"), table.get("port")
        if not isinstance(host, str) or type(port) is not int:
            cause = 'for TCP, give both: host = "192.168.0.20" and port = 5025'
            raise SettingsError(("port",), cause)
        rest = {key: value for key, value in table.items() if key != "host"}
        return rest | {"port": f"{SOCKET_PREFIX}{host}:{port}"}

    @model_validator(mode="after")
    def _check_text(self) -> Self:
        try:
            if self.is_tcp:
                split_endpoint(self.port.removeprefix(SOCKET_PREFIX))
        except BadInput as error:
            raise SettingsError(("port",), str(error)) from None
        if "\\" in self.line_end:
            raise SettingsError(("line_end",), 'write it in double quotes, as in "\\r\\n"')
        return self

    @property
    def is_tcp(self) -> bool:
        return self.port.startswith(SOCKET_PREFIX)

    @property
    def settling_time(self) -> float:
        """How long after the link has opened the device is left alone."""
        if self.reset_time is None:
            return _BANNER_TIME if self.is_tcp else _BOOT_TIME
        return max(self.reset_time, _BANNER_TIME)
