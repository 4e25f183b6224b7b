"""The keys of an OPC UA device."""

import os
from collections.abc import Hashable
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, SecretStr, model_validator

from controller.driver import DeviceSettings
from controller.errors import BadInput, SettingsError
from controller.settings import PositiveDuration, Switch, Text
from controller.tags import TagSettings

DEFAULT_PORT = 4840


def _url(url: object) -> str:
    """The messages do not quote the URL, which may hold a password."""
    if isinstance(url, str) and "@" in url:
        raise BadInput("put the login in the keys username and password_env, not in the URL")
    try:
        parts = urlsplit(url if isinstance(url, str) and len(url) <= 500 else "")
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0:
            place = parts.netloc if parts.port else f"{parts.netloc.rstrip(':')}:{DEFAULT_PORT}"
            return parts._replace(netloc=place).geturl()
    except ValueError:
        pass
    raise BadInput('expected a URL such as "opc.tcp://192.168.0.10:4840"')


def _secret(value: object) -> object:
    if not isinstance(value, str | SecretStr):
        raise BadInput("a password must be text in quotes")  # pydantic's message would show it
    return value


FilePath = Annotated[Text, AfterValidator(os.path.expanduser)]


class OpcUaSettings(DeviceSettings):
    url: Annotated[str, BeforeValidator(_url)]
    timeout: PositiveDuration = 1.0
    subscribe: Switch = False
    username: Text | None = None
    password: Annotated[SecretStr, BeforeValidator(_secret)] | None = None
    password_env: Text | None = None
    security: Literal["None", "Basic256Sha256"] = "None"
    security_mode: Literal["Sign", "SignAndEncrypt"] = "SignAndEncrypt"
    certificate: FilePath | None = None
    private_key: FilePath | None = None
    server_certificate: FilePath | None = None

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if self.password is not None and self.password_env:
            raise SettingsError(("password",), "give either password or password_env")
        if (self.password is not None or self.password_env) and not self.username:
            raise SettingsError(("username",), "this key is required with a password")
        if bool(self.certificate) != bool(self.private_key):
            missing = "private_key" if self.certificate else "certificate"
            raise SettingsError((missing,), "give both certificate and private_key, or neither")
        if self.security == "None" and (self.certificate or self.server_certificate):
            raise SettingsError(("security",), 'certificates need security = "Basic256Sha256"')
        return self

    def link(self) -> Hashable:
        parts = urlsplit(self.url)
        return parts.hostname, parts.port

    def heartbeat_tag(self) -> TagSettings:
        return TagSettings(address=self.heartbeat or "", type="int16")
