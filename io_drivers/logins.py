"""Secrets stay out of the file, which names the environment variables that hold them."""

import re
from typing import Annotated

from pydantic import AfterValidator

from controller.errors import BadInput, SettingsError
from controller.settings import Text


def _variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise BadInput("expected the name of an environment variable, not its value")
    return name


Variable = Annotated[Text, AfterValidator(_variable)]


def refuse_a_password(table: object) -> object:
    if isinstance(table, dict) and "password" in table:
        cause = "keep it out of the file: name an environment variable with password_env"
        raise SettingsError(("password",), cause)
    return table
