"""Loads users' own code, and remembers its text so that a restart runs the very same."""

import contextlib
import importlib
import importlib.machinery
import inspect
import sys
import traceback
import types
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

CAUGHT = (Exception, SystemExit)

_OUR_FOLDERS = [
    Path(__file__).parent.parent / name
    for name in ("controller", "io_drivers", "plant_emulator", "softloop")
]


class UserCode:
    """The text of each file that was run, by path. What it holds is not read from disk again."""

    def __init__(self, files: Mapping[str, bytes] | None = None, *, may_run: bool = True) -> None:
        self.files = dict(files or {})
        self.may_run = may_run
        self._block_files: set[str] = set()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Blocks that this thread builds meanwhile get their code from here."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def for_reload(self) -> "UserCode":
        """Blocks' files are read anew. Modules stay, as Python imports each only once."""
        return UserCode({p: text for p, text in self.files.items() if p not in self._block_files})

    def edited_on_disk(self) -> list[str]:
        edited = []
        for path, text in self.files.items():
            with contextlib.suppress(OSError):
                edited += [path] * (Path(path).read_bytes() != text)
        return edited

    def find_class(self, code: str, folder: Path) -> Any:
        """`code` is "file.py:Class" or "package.module:Class"."""
        if _current.get() is self and _Finder not in sys.meta_path:
            sys.meta_path.insert(sys.meta_path.index(importlib.machinery.PathFinder), _Finder)
        source, _, name = code.rpartition(":")
        if not source.endswith(".py"):
            return getattr(importlib.import_module(source), name)
        path = folder / source
        self._block_files.add(str(path))
        module = types.ModuleType(f"softloop_block_{path.stem}")
        module.__file__, sys.modules[module.__name__] = str(path), module
        exec(self.compiled(str(path)), vars(module))  # noqa: S102
        return getattr(module, name)

    def compiled(self, path: str) -> types.CodeType:
        if path not in self.files:
            self.files[path] = Path(path).read_bytes()
        return compile(self.files[path], path, "exec")


_current: ContextVar[UserCode | None] = ContextVar("user_code", default=None)


def current_code() -> UserCode:
    return _current.get() or UserCode()


def without_user_code() -> contextlib.AbstractContextManager[None]:
    """Programs that this thread builds meanwhile can be checked, but not stepped."""
    return UserCode(may_run=False).in_use()


def place_of(error: BaseException) -> str:
    """The last file and line outside softloop that an error came through, in brackets."""
    frames = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]
    theirs = [
        f"{file}:{line}"
        for file, line in frames
        if file not in (inspect.__file__, contextlib.__file__)
        and not any(map(Path(file).is_relative_to, _OUR_FOLDERS))
    ]
    return f" ({theirs[-1]})" if theirs else ""


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}{place_of(error)}"


class _Finder:
    """Leads the import of a module that is not installed through the code in use."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: types.ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if _current.get() is None:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path, target)
        loader = spec and spec.loader
        if spec and type(loader) is importlib.machinery.SourceFileLoader and _is_users(loader.path):
            spec.loader = _Loader(name, loader.path)
        return spec


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname: str) -> types.CodeType:
        return current_code().compiled(self.path)


def _is_users(file: str) -> bool:
    path = Path(file)
    standard_library = Path(contextlib.__file__).parent
    is_installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not (is_installed or any(map(path.is_relative_to, (standard_library, *_OUR_FOLDERS))))
