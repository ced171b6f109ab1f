"""Several problems in one compiled program, for experiments that try many variants of a method.

Compiling takes longer than solving, so the problems are padded to one size, with fixed variables and
idle constraints, and a traced index picks among them. A Jacobian is charged for the padding too.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tabcpso_jax as tabc


def bundled(problems: list[Any]) -> Iterator[tabc.Problem]:
    """The same problems, in forms that share a compile. None may have integer variables."""
    sizes = [(p.lower.size, *(part.size for part in p.evaluate(0.3 * p.lower + 0.7 * p.upper)[1:])) for p in problems]
    n, n_ineq, n_eq = np.max(sizes, axis=0).tolist()

    def padded(problem: Any, x: Any) -> tabc.Values:
        xp = np if isinstance(x, np.ndarray) else jnp
        fun, ineq, eq = problem.evaluate(x[: problem.lower.size])
        ineq, eq = xp.concatenate([ineq, -xp.ones(n_ineq - ineq.size)]), xp.concatenate([eq, xp.zeros(n_eq - eq.size)])
        return tabc.Values(fun, ineq, eq)

    branches = [lambda x, problem=problem: padded(problem, x) for problem in problems]

    switch = jax.jit(lambda index, x: jax.lax.switch(index, branches, x))  # Traced once, not once a call.

    def model(x: Any, index: Any) -> Any:
        return branches[index[0]](x) if isinstance(x, np.ndarray) else switch(index[0], x)

    for index, problem in enumerate(problems):
        bounds = [*zip(problem.lower, problem.upper), *[(0, 0)] * (n - problem.lower.size)]
        yield tabc.Problem(model, bounds, args=(np.array([index]),), eq_tol=problem.eq_tol)


def bundled_in_groups(names: list[str]) -> Iterator[tuple[Any, tabc.Problem]]:
    """Each CEC 2006 problem with its padded form. The few large ones are kept from padding all the rest."""
    problems = [tabc.problems.get(name) for name in names]
    for members in (("g02",), ("g01", "g16", "g19"), set(names) - {"g01", "g02", "g16", "g19"}):
        if group := [problem for problem in problems if problem.name in members]:
            yield from zip(group, bundled(group))
