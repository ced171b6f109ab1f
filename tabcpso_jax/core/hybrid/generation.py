"""One generation of the default method: differential evolution beside the swarm, and the paper's stage machine."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from .. import incumbent
from ..arrays import barrier, take
from ..de import mutation, selection
from ..incumbent import BEST
from ..method import Method
from ..random import draw, words
from ..steps import Query
from ..tabc import stages
from ..task import Task
from ..violation import score
from . import local_swarm
from .state import State


def members(method: Method) -> int:
    """How many of a generation's points are differential evolution's."""
    return method.particles - round(method.particles * method.parts.swarm_share)


def ask(method: Method, task: Task, run: State) -> Query:
    """The next generation's points."""
    return propose(method, task, run, partial(words, run.stream, run.stages.generation))


def propose(method: Method, task: Task, run: State, words_fn: Callable[[tuple[int, ...]], Array]) -> Query:
    """The population's trial vectors, then the swarm's points. `words_fn` gives random words of a shape."""
    size, generation, task = members(method), run.stages.generation, task.around(run.incumbent.x[BEST])
    numbers = draw(words_fn((task.n + mutation.SPARE_DRAWS, method.particles)), task.dtype)
    trials, recipe = mutation.propose(run.population, task, numbers.part(..., slice(max(size, 1))))
    reinitialise = (run.population.age if size else generation) == 0
    own, moved = local_swarm.move(
        method, run.swarm, run.stages, task, numbers.part(..., slice(size, None)), reinitialise
    )
    x = jnp.concatenate(barrier([trials[:, :size], own]), axis=1)
    # A single x0 has been evaluated already, as the start of the first local search.
    if (given := len(task.x0)) > bool(method.local):
        x = x.at[:, :given].set(jnp.where(generation == 0, task.x0.T, x[:, :given]))
    return barrier(Query(x, memo=(recipe, moved.best_f, moved.best_v)))


def tell(method: Method, task: Task, run: State, query: Query, y: Array) -> State:
    """Take in the values `y` at the points that `ask` gave."""
    size, x, best, (recipe, pbest_f, pbest_v) = members(method), query.x, run.incumbent, query.memo
    task = task.around(best.x[BEST])
    live = incumbent.affordable(best, task, method.particles)
    # The incumbent joins the archives, so that the swarm searches around what local search has found.
    joined = (
        jnp.concatenate(pair, -1) for pair in ((x, best.x[:1].T), (y, best.y[:1].T), (live, best.evals[None] > 0))
    )
    points, best = barrier(score(task, *joined)), incumbent.record(best, task, x, y, live)
    if not method.local or task.integer is not None:  # There may be no Jacobian to tell the noise from.
        witness = run.stages.generation % method.particles
        noise = incumbent.noise_from_secant(best, task, take(x, witness), take(y, witness))
        best = best._replace(noise=jnp.where(best.jacobians == 0, noise, best.noise))
    for move in method.moves:
        run = move.observe(task, run, x, y)
    own, moved = slice(max(size, 1)), run.swarm._replace(best_f=pbest_f, best_v=pbest_v)
    return run._replace(
        incumbent=best,
        stages=stages.step(run.stages, task, points, method),
        swarm=local_swarm.update_pbest(method, moved, run.stages, points.part(slice(size, -1))),
        population=selection.select(
            run.population, task, recipe, points.part(own), y[1:, own], best.f_best, method.parts
        ),
    )
