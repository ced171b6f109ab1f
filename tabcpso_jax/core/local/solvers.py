"""Which local solver a problem gets."""

from __future__ import annotations

from . import sqp
from .protocol import LocalSolver

DENSE_LIMIT = 160  # Beyond this many variables an n-by-n matrix costs more time than it saves.


def solver_for(n: int) -> LocalSolver:
    """The solver for n variables."""
    if n <= DENSE_LIMIT:
        return sqp
    from . import lagrangian  # It imports optax, which small problems need not wait for.

    return lagrangian
