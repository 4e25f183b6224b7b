"""The `[notify]` table."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from controller.errors import BadInput, SettingsError
from controller.points import Priority
from controller.settings import Seconds, Settings, Text, Whole
from io_drivers.logins import Variable, refuse_a_password
from softloop.config.sections import Port, is_loopback

_PORTS = {"starttls": 587, "tls": 465, "none": 25}


def checked_url(url: str) -> str:
    """No message shows the address, since it may be the secret."""
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or not re.fullmatch(r"[!-~]+", url):
        raise BadInput('expected an address such as "https://example.org/hook", in plain ASCII')
    if "@" in parts.netloc:
        raise BadInput("an address cannot hold a login: use token_env")
    return url


def _mailbox(address: str) -> str:
    if not re.fullmatch(r"[\w.!#$%&'*+/=?^`{|}~-]+@[\w.-]+", address, re.ASCII):
        raise BadInput(f'expected a mail address such as "me@example.org", not {address!r:.60}')
    return address


Url = Annotated[str, Field(max_length=2000), AfterValidator(checked_url)]
Mailbox = Annotated[Text, AfterValidator(_mailbox)]
Mailboxes = Annotated[
    tuple[Mailbox, ...],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
    Field(min_length=1, max_length=50),
]


class MailSettings(Settings):
    host: Annotated[Text, Field(min_length=1)]
    port: Port | None = None
    security: Literal["starttls", "tls", "none"] | None = None
    to: Mailboxes
    sender: Mailbox | None = None
    username: Text | None = None
    password_env: Variable | None = None

    _refuse_a_password = model_validator(mode="before")(refuse_a_password)

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if (self.username is None) != (self.password_env is None):
            raise SettingsError(("username",), "username and password_env go together")
        if self.username and self.encryption == "none" and not is_loopback(self.host):
            raise SettingsError(("security",), "a password is not sent without encryption")
        return self

    @property
    def encryption(self) -> str:
        usual = "tls" if self.port == _PORTS["tls"] else "starttls"
        return self.security or ("none" if is_loopback(self.host) else usual)

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or _PORTS[self.encryption]


class NotifySettings(Settings):
    RELOAD = "applied"

    priority: Priority = "high"
    webhook: Url | None = None
    webhook_env: Variable | None = None
    webhook_format: Literal["json", "text"] = "json"
    token_env: Variable | None = None
    mail: MailSettings | None = None
    max_per_hour: Annotated[Whole, Field(ge=1, le=3600)] = 60
    ping: Url | None = None
    ping_env: Variable | None = None
    ping_every: Annotated[Seconds, Field(ge=1)] = 60.0

    @model_validator(mode="after")
    def _check_targets(self) -> Self:
        for key in ("webhook", "ping"):
            if getattr(self, key) and getattr(self, f"{key}_env"):
                raise SettingsError((key,), f"give either {key} or {key}_env")
        if self.token_env and not self.has_webhook:
            raise SettingsError(("token_env",), "this key needs a webhook")
        if not (self.has_webhook or self.mail or self.has_ping):
            raise SettingsError((), "give at least one of webhook, mail and ping")
        return self

    @property
    def has_webhook(self) -> bool:
        return bool(self.webhook or self.webhook_env)

    @property
    def has_ping(self) -> bool:
        return bool(self.ping or self.ping_env)

    @property
    def variables(self) -> list[str]:
        """The environment variables that it needs."""
        password = self.mail.password_env if self.mail else None
        return list(filter(None, (self.webhook_env, self.token_env, password, self.ping_env)))
