"""The simplex search of Nelder and Mead (1965), from the best point. It shows all that a new move has to write."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from tabcpso_jax.core.arrays import counter, full, tree_where
from tabcpso_jax.core.hybrid.move import Move, Opening, Trial
from tabcpso_jax.core.hybrid.schedule import NONE
from tabcpso_jax.core.incumbent import BEST
from tabcpso_jax.core.local.protocol import Start
from tabcpso_jax.core.ranking import Rank
from tabcpso_jax.core.task import project
from tabcpso_jax.core.violation import rank

SIZE, TRIALS = 0.05, 60  # Of the first simplex, in box widths; and of a turn, for each variable.


class Simplex(NamedTuple):
    x: Any  # (n + 1, n) its vertices
    rank: Any  # (n + 1, 2)
    step: Any  # the vertex that is being evaluated; n + 1 for a reflection, and n + 2 for the trial after one
    reflected: Any  # (2,) that reflection's rank
    trials: Any  # in this turn


def beats(one, other):
    return Rank(*one).beats(Rank(*other))


def told(simplex, x, new):
    """The simplex after a trial, and the next trial."""
    n, step, (best, *_, second, worst) = x.size, simplex.step, simplex.rank
    reflecting, following = step == n + 1, step == n + 2
    better = beats(new, jnp.where(following & beats(simplex.reflected, worst), simplex.reflected, worst))
    own = (jnp.arange(n + 1) == jnp.minimum(step, n))[:, None] & ((step <= n) | better)
    vertices, ranks = jnp.where(own, x, simplex.x), jnp.where(own, new, simplex.rank)
    centre = vertices[:n].mean(axis=0)
    expanding, contracting = reflecting & beats(new, best), reflecting & ~beats(new, second)
    shrinking = following & ~better & ~beats(simplex.reflected, best)
    step = jnp.where(step < n, step + 1, jnp.where(expanding | contracting, n + 2, jnp.where(shrinking, 1, n + 1)))
    order = jnp.where(step == n + 1, jnp.lexsort(ranks.T[::-1]), jnp.arange(n + 1))
    vertices, ranks = jnp.where(shrinking, (vertices + vertices[0]) / 2, vertices[order]), ranks[order]
    further = centre + jnp.where(expanding, 2, 0.5) * (vertices[n] - centre)
    trial = jnp.where(step == n + 1, 2 * vertices[:n].mean(axis=0) - vertices[n], further)
    simplex = Simplex(vertices, ranks, step.astype(np.int32), new, simplex.trials + 1)
    return simplex, jnp.where(step <= n, vertices[jnp.minimum(step, n)], trial)


class NelderMead(Move):
    name, summary = "nelder_mead", "A simplex search refines the best point."
    SHARES = (5.0,)

    def start(self, task):
        x, ranks = full((task.n + 1, task.n), 0, task.dtype), full((task.n + 1, 2), np.inf, task.dtype)
        return Simplex(x, ranks, counter(), ranks[0], counter())

    def begin(self, task, run, turn, operator):
        x = run.incumbent.x[BEST]
        steps = np.eye(task.n + 1, task.n, -1, task.dtype) * jnp.where(x - task.lower < task.upper - x, SIZE, -SIZE)
        first = self.start(task)._replace(x=x + steps * task.around(x).width)
        run = run.with_move(self.name, tree_where(operator == 0, first, run.moves[self.name]))
        return run, Opening(Start(x, jnp.int32(0), jnp.ones((), bool), turn.numbers.fine[:2]), NONE)

    def tell(self, task, run, operator, x, y):
        simplex, trial = told(before := run.moves[self.name], x, jnp.stack(rank(task, y)))
        run = run.with_move(self.name, tree_where(operator == 0, simplex, before))
        return run, Trial(operator == 0, project(task, trial), simplex.trials >= TRIALS * task.n)
