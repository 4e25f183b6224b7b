"""Finds a class by the name that a file gives it, importing only that class."""

import importlib
from typing import Generic, TypeVar

from controller.errors import BadInput, did_you_mean

T = TypeVar("T")


class Registry(Generic[T]):
    """A table of "module:Class" texts, which other packages may extend through entry points."""

    def __init__(self, what: str, table: dict[str, str], entry_points: str = "") -> None:
        self.what = what
        self.table = table
        self._group = entry_points

    def __getitem__(self, name: str) -> type[T]:
        table = self.table if name in self.table else self._with_plugins()
        if name not in table:
            raise BadInput(f'no {self.what} named "{name[:70]}".{did_you_mean(name, table)}')
        module, _, attribute = table[name].partition(":")
        try:
            found: type[T] = getattr(importlib.import_module(module), attribute)
        except (ImportError, AttributeError) as error:
            raise BadInput(f'the {self.what} "{name}" cannot be loaded: {error}') from None
        return found

    def _with_plugins(self) -> dict[str, str]:
        from importlib.metadata import entry_points

        plugins = entry_points(group=self._group) if self._group else ()
        return {plugin.name: plugin.value for plugin in plugins} | self.table
