"""A real-time soft-PLC for process loops.

The names in `__all__` are the whole public Python API. Each loads on first use, so that importing
the package, as every command does, stays quick.
"""

import importlib.util
import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controller.errors import BadInput
    from softloop.config.loader import load, loads
    from softloop.identification.identify import identify
    from softloop.identification.matrix import identify_matrix
    from softloop.simulation import Simulator, simulate
    from softloop.tuning.analyze import analyze
    from softloop.tuning.cascade import tune_cascade
    from softloop.tuning.compare import compare
    from softloop.tuning.tune import tune
    from softloop.tuning.tune_matrix import tune_matrix

__all__ = [
    "BadInput",
    "Simulator",
    "analyze",
    "compare",
    "identify",
    "identify_matrix",
    "load",
    "loads",
    "simulate",
    "tune",
    "tune_cascade",
    "tune_matrix",
]

_MODULES = {
    "BadInput": "controller.errors",
    "Simulator": "softloop.simulation",
    "analyze": "softloop.tuning.analyze",
    "compare": "softloop.tuning.compare",
    "identify": "softloop.identification.identify",
    "identify_matrix": "softloop.identification.matrix",
    "load": "softloop.config.loader",
    "loads": "softloop.config.loader",
    "simulate": "softloop.simulation",
    "tune": "softloop.tuning.tune",
    "tune_cascade": "softloop.tuning.cascade",
    "tune_matrix": "softloop.tuning.tune_matrix",
}


def _check_siblings() -> None:
    """Python prefers a user's own controller.py to our package, and would run it."""
    home = os.path.dirname(__path__[0])
    for name in ("controller", "io_drivers", "plant_emulator"):
        spec = importlib.util.find_spec(name)
        found = spec and next(iter(spec.submodule_search_locations or ()), spec.origin)
        if found and os.path.realpath(found) != os.path.realpath(os.path.join(home, name)):
            raise ImportError(f'{found} hides "{name}", which is part of softloop: rename it')


_check_siblings()


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'softloop' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
