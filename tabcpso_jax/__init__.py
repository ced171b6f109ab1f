"""Constrained global optimisation in JAX: thirty independent, compiled runs in one call."""

import os as _os

# In a checkout problems/ lies beside this package, and in an installed copy inside it.
if not _os.path.isdir(_os.path.join(__path__[0], "problems")):
    __path__.append(_os.path.dirname(__path__[0]))

from . import problems
from .core.settings import Hybrid, Paper
from .problem.layout import Values
from .problem.problem import Problem
from .problem.variables import Choice, Integer, Real
from .result.result import Result
from .result.storage import load
from .run.ask_tell import AskTell
from .run.conflict import find_conflict
from .run.minimize import minimize, sweep
from .run.solve import solve

__version__ = "0.1.0"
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
