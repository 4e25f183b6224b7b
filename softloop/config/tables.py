"""From the tables of a file to their settings."""

from collections.abc import Mapping
from typing import Any, TypeVar

from controller.driver import Device, DeviceSettings, Section, Tag
from controller.errors import BadInput, Location, SettingsError, did_you_mean
from controller.registry import Registry
from controller.settings import as_name
from controller.tags import TagSettings

MAX_TABLES = 10_000

T = TypeVar("T", bound=TagSettings)


def named_tables(document: dict[str, Any], section: str) -> dict[str, dict[str, Any]]:
    tables = document.get(section, {})
    if not isinstance(tables, dict) or len(tables) > MAX_TABLES:
        raise SettingsError((section,), f"expected up to {MAX_TABLES} tables like [{section}.NAME]")
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise SettingsError(
                (section, name), f"expected a table: start it with [{section}.NAME]"
            )
        try:
            as_name(name)
        except BadInput as error:
            raise SettingsError((section, name), str(error)) from None
    return tables


def typed_settings(
    document: dict[str, Any],
    section: str,
    key: str,
    registry: Registry[Any],
    time_unit: str,
    default: str | None = None,
) -> dict[str, Any]:
    """The settings of each table, by the model of the class that its `key` names."""
    settings = {}
    for name, table in named_tables(document, section).items():
        location: Location = (section, name)
        kind = table.get(key, default)
        if kind is None:
            misspelt = [given for given in table if did_you_mean(given, [key]).endswith("?")]
            if misspelt:
                raise SettingsError((*location, misspelt[0]), f'unknown key. Did you mean "{key}"?')
            raise SettingsError((*location, key), "this key is required")
        try:
            model = registry[str(kind)].Settings
        except BadInput as error:
            raise SettingsError((*location, key), str(error)) from None
        settings[name] = model.checked(table, location, time_unit)
    return settings


def tag_settings(
    document: dict[str, Any],
    section: Section,
    model: type[T],
    devices: Mapping[str, DeviceSettings],
) -> dict[str, T]:
    tags = {}
    for name, table in named_tables(document, section).items():
        tag = model.checked(table, (section, name))
        if tag.device is not None:
            if tag.device not in devices:
                hint = did_you_mean(tag.device, devices)
                raise SettingsError(
                    (section, name, "device"), f'no device named "{tag.device}".{hint}'
                )
            if implied := devices[tag.device].complete(tag, section):
                tag = model.checked(table | implied, (section, name))
        tags[name] = tag
    return tags


def device_with_tags(
    name: str,
    settings: DeviceSettings,
    inputs: Mapping[str, TagSettings],
    outputs: Mapping[str, TagSettings],
    period: float,
) -> Device[Any]:
    def own(section: str, tags: Mapping[str, TagSettings]) -> list[Tag]:
        return [
            Tag(n, tag, (section, n, "address")) for n, tag in tags.items() if tag.device == name
        ]

    written = own("outputs", outputs)
    if settings.heartbeat:
        location = ("devices", name, "heartbeat")
        written.append(Tag(f"{name}.heartbeat", settings.heartbeat_tag(), location))
    return Device(name, settings, tuple(own("inputs", inputs)), tuple(written), period)
