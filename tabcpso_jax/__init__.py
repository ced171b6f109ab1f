"""Constrained global optimisation in JAX: thirty independent, compiled runs in one call."""

import importlib as _importlib
import os as _os
import sys as _sys
import types as _types
import typing as _typing
from importlib import machinery as _machinery

from ._compat import forks as _forks  # noqa: F401  It must watch from the start.
from ._version import __version__ as __version__
from .legacy import aliases as _aliases

if _typing.TYPE_CHECKING:
    from . import problems
    from .api.ask_tell import AskTell
    from .api.conflict import find_conflict
    from .api.least_squares import least_squares
    from .api.minimize import minimize, sweep
    from .api.pareto import pareto
    from .api.solve import solve
    from .api.tracker import Tracker
    from .core.settings import Hybrid, Paper
    from .nl.reading import read_nl
    from .problem.layout import Values
    from .problem.problem import Problem
    from .problem.variables import Choice, Integer, Real
    from .result.front import Front
    from .result.loading import load
    from .result.result import Result
    from .result.sweep import Sweep

__all__ = [
    "AskTell",
    "Choice",
    "Front",
    "Hybrid",
    "Integer",
    "Paper",
    "Problem",
    "Real",
    "Result",
    "Sweep",
    "Tracker",
    "Values",
    "find_conflict",
    "least_squares",
    "load",
    "minimize",
    "pareto",
    "problems",
    "read_nl",
    "solve",
    "sweep",
]
# Each name is imported when it is first used, so that a call waits only for what it needs.
_HOMES = {
    "api.ask_tell": ["AskTell"],
    "api.conflict": ["find_conflict"],
    "api.least_squares": ["least_squares"],
    "api.minimize": ["minimize", "sweep"],
    "api.pareto": ["pareto"],
    "api.solve": ["solve"],
    "api.tracker": ["Tracker"],
    "core.settings": ["Hybrid", "Paper"],
    "nl.reading": ["read_nl"],
    "problem.layout": ["Values"],
    "problem.problem": ["Problem"],
    "problem.variables": ["Choice", "Integer", "Real"],
    "result.front": ["Front"],
    "result.loading": ["load"],
    "result.result": ["Result"],
    "result.sweep": ["Sweep"],
}

if not _typing.TYPE_CHECKING:  # To a type checker, it would make every name exist.

    def __getattr__(name: str) -> _typing.Any:
        if name == "problems":
            return _importlib.import_module(".problems", __name__)
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(_importlib.import_module(f".{home}", __name__), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _beside(name: str, *_: object) -> _machinery.ModuleSpec | None:
    """In an installed copy problems/ lies inside this package, and in a checkout beside it."""
    folders = [_os.path.dirname(__path__[0])]
    return _machinery.PathFinder.find_spec(name, folders) if name == f"{__name__}.problems" else None


if not _os.path.isdir(_os.path.join(__path__[0], "problems")):
    _sys.meta_path.append(_types.SimpleNamespace(find_spec=_beside))
_aliases.install(__name__)
