"""`pareto`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from ..analysis.front import Recheck, front_of
from ..problem.problem import Problem
from ..result.front import Front
from ..runtime.driver import drive
from ..runtime.front.search import FrontSearch
from ..runtime.options import MAX_EVALS
from .arguments import prepare
from .options import refused_by, whole

MAX_POINTS, MAX_RUNS = 2_000, 1_000
RUNS = 2  # Our own choice, for a traced model with no budget. A budget goes further in one run.


def pareto(fun: Callable[..., Any] | Problem, bounds: Any = None, *, points: int = 100, **options: Any) -> Front:
    """Find the trade-off between two to five objectives: the feasible points that no other beats in all of them.

    Args:
        fun: It returns an array, a list or a dict of the objectives, alone or in `Values`. Or a whole `Problem`.
        bounds: As for `Problem`, whose other arguments are taken too. `maximize` is one flag, or one for each.
        points: How many to return at most. They are spread evenly, and hold the best in each objective.
        **options: As for `minimize`, but without `target`. `max_evals` caps the whole front, over all runs, and
            `callback` gets the front so far. There are 2 `runs`, or 1 with `max_evals` or `jit=False`.

    Returns:
        The front. Ctrl-C also returns it, with the status "interrupted".

    Example:
        >>> front = pareto(lambda x: [x @ x, (x - 1) @ (x - 1)], [(-2, 2)] * 2, points=5)
        >>> front.x[:, 0].round(3) + 0.0
        array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    """
    count = whole("points", points, 1, MAX_POINTS)
    spec, read = prepare(fun, bounds, options, RUNS if options.get("max_evals") is None else 1)
    for name in refused_by("pareto", options):
        raise ValueError(f"pareto does not take {name}, which belongs to one objective.")
    if spec.loss is not None:
        raise ValueError("pareto does not take loss, which belongs to a fit.")
    if spec.noisy:
        raise ValueError(
            "pareto does not take noisy=True. Fix the model's random numbers, as with one seed for all calls."
        )
    if len(read.seeds) > MAX_RUNS:
        raise ValueError(f"runs is {len(read.seeds):,}, and a front takes at most {MAX_RUNS:,}.")
    if jax.process_count() > 1:
        raise ValueError("pareto does not spread over jax.distributed hosts. Call it in one process.")
    read = replace(read, budget=min(read.budget * len(read.seeds), MAX_EVALS)) if read.self_stop else read
    search = FrontSearch(replace(spec, several=True), read, count)
    front_fn = functools.partial(front_of, search, Recheck(search))
    return front_fn(drive(search, front_fn))
