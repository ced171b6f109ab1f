"""The local solvers by name."""

from __future__ import annotations

import importlib
from typing import cast

from ..method import Method
from .protocol import LocalSolver

DENSE_LIMIT = 160  # Beyond this many variables SQP's n-by-n matrices cost more time than they save.


def solver_of(method: Method) -> LocalSolver:
    """The module of the method's solver. It is imported when it is wanted, since one of them waits for optax."""
    return cast(LocalSolver, importlib.import_module(f".{method.local}", __package__))
