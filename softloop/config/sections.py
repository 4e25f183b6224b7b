"""The tables of the file that belong to the application."""

import ipaddress
from typing import Annotated

from pydantic import Field

from controller.keys import APPLIED, REFUSED
from controller.settings import (
    Duration,
    PositiveDuration,
    Seconds,
    Settings,
    Switch,
    Text,
    TimeUnit,
    Whole,
)

FILE_FORMAT = 1

Port = Annotated[Whole, Field(ge=1, le=65535)]


class ControllerSettings(Settings):
    format: Annotated[Whole, Field(ge=1, le=FILE_FORMAT), APPLIED] = FILE_FORMAT
    name: Annotated[Text, APPLIED] = ""
    description: Annotated[Text, APPLIED] = ""
    period: Annotated[Seconds, Field(ge=1e-4, le=3600), REFUSED]
    time_unit: Annotated[TimeUnit, APPLIED] = "s"
    realtime: Switch = True
    priority: Annotated[Whole, Field(ge=1, le=99)] = 50
    spin: Annotated[Duration, Field(le=0.002)] = 0.0
    watchdog: Annotated[Seconds, Field(ge=0.2), APPLIED] = 0.6
    max_restarts: Annotated[Whole, Field(ge=0), APPLIED] = 5
    restart_window: Annotated[PositiveDuration, APPLIED] = 600.0
    warm_restart_within: Annotated[Duration, APPLIED] = 300.0


class ServerSettings(Settings):
    enabled: Switch = True
    host: Text = "127.0.0.1"
    port: Port
    insecure: Switch = False
    require_login: Switch = False

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    def url(self, scheme: str, port: int) -> str:
        return f"{scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{port}"

    @property
    def needs_login(self) -> bool:
        return self.require_login or not (self.is_loopback or self.insecure)


class OpcUaSettings(ServerSettings):
    port: Port = 4840


class WebSettings(ServerSettings):
    port: Port = 8080


class HistorySettings(Settings):
    enabled: Switch = True
    max_age: PositiveDuration = 7 * 86400.0
    max_megabytes: Annotated[Whole, Field(ge=1)] = 500


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
