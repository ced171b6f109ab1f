"""Constrained global optimisation in JAX: thirty independent, compiled runs in one call."""

import os as _os
import sys as _sys
from importlib import util as _util

from ._version import __version__ as __version__
from .api.ask_tell import AskTell
from .api.conflict import find_conflict
from .api.minimize import minimize, sweep
from .api.solve import solve
from .core.settings import Hybrid, Paper
from .legacy import aliases as _aliases
from .problem.layout import Values
from .problem.problem import Problem
from .problem.variables import Choice, Integer, Real
from .result.result import Result, load

# In an installed copy problems/ lies inside this package, and in a checkout beside it.
if not _os.path.isdir(_os.path.join(__path__[0], "problems")):
    _beside = _os.path.join(_os.path.dirname(__path__[0]), "problems", "__init__.py")
    if (_spec := _util.spec_from_file_location(f"{__name__}.problems", _beside)) and _spec.loader:
        _sys.modules[_spec.name] = _util.module_from_spec(_spec)
        _spec.loader.exec_module(_sys.modules[_spec.name])

from . import problems

_aliases.install(__name__)

__all__ = [
    "AskTell",
    "Choice",
    "Hybrid",
    "Integer",
    "Paper",
    "Problem",
    "Real",
    "Result",
    "Values",
    "find_conflict",
    "load",
    "minimize",
    "problems",
    "solve",
    "sweep",
]
