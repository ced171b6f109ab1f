"""Which local solver a problem gets. `runtime.profiling` has decided that for a large, traced model."""

from __future__ import annotations

from ..task import Task
from . import interior_point, sqp
from .protocol import LocalSolver

DENSE_LIMIT = 160  # Beyond this many variables SQP's n-by-n matrices cost more time than they save.


def solver_for(task: Task) -> LocalSolver:
    """The solver for this task."""
    if task.profile is None and task.n <= DENSE_LIMIT:
        return sqp
    if task.newton:
        return interior_point
    from . import lagrangian  # It imports optax, which the others need not wait for.

    return lagrangian
