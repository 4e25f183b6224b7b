"""How to reach a broker, and the keys of an `mqtt` device."""

import re
from collections.abc import Hashable
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from controller.driver import DeviceSettings, Section
from controller.errors import BadInput, SettingsError
from controller.settings import PositiveDuration, Settings, Switch, Text, Whole
from controller.tags import TagSettings
from io_drivers.logins import Variable, refuse_a_password
from io_drivers.mqtt.addresses import as_topic, has_words


def _host(host: str) -> str:
    if not re.fullmatch(r"[\w.-]+|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*(%\w+)?", host):
        raise BadInput('expected a name or address alone, such as "broker.local"; port is a key')
    return host


Topic = Annotated[Text, AfterValidator(as_topic)]
Version = Annotated[
    Literal["5", "3.1.1"], BeforeValidator(lambda given: "5" if given == 5 else given)
]


class BrokerSettings(Settings):
    host: Annotated[Text, AfterValidator(_host)]
    port: Annotated[Whole, Field(ge=1, le=65535)] | None = None
    version: Version = "5"
    tls: Switch = False
    ca_file: Text | None = None
    username: Text | None = None
    password_env: Variable | None = None

    _refuse_a_password = model_validator(mode="before")(refuse_a_password)

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        if self.password_env and not self.username:
            raise SettingsError(("username",), "this key is required with a password")
        if self.ca_file and not self.tls:
            raise SettingsError(("ca_file",), "this key needs tls = true")
        if self.ca_file and not re.match(r"[/\\~]|[A-Za-z]:", self.ca_file):
            raise SettingsError(
                ("ca_file",), "give the whole path, since a service starts anywhere"
            )
        return self

    @property
    def broker(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.tls else 1883)

    def password_warnings(self) -> list[str]:
        if not self.password_env or self.tls or self.host in ("localhost", "127.0.0.1", "::1"):
            return []
        return ["the broker's password crosses the network in the clear. Set tls = true"]


class MqttDeviceSettings(BrokerSettings, DeviceSettings):
    timeout: PositiveDuration = 2.0
    stale_after: PositiveDuration = 30.0
    availability: Topic | None = None
    repeat: PositiveDuration = 1.0

    def link(self) -> Hashable:
        return self.broker

    def heartbeat_tag(self) -> TagSettings:
        tag = super().heartbeat_tag()
        return tag.changed(type="bool") if has_words(tag.address) else tag

    def complete(self, tag: TagSettings, section: Section) -> dict[str, object]:
        return {"type": "bool"} if tag.type is None and has_words(tag.address) else {}
