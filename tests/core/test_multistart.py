"""Where the searches of a multistart begin."""

import jax
import numpy as np
from support import task

from tabcpso_jax.core import incumbent, random
from tabcpso_jax.core.de import selection
from tabcpso_jax.core.moves import multistart

BOX = task([0, 0], [1, 1], [-np.inf], [0])


def test_each_kind_starts_where_it_says(x64):
    members = selection.start(8, BOX)._replace(x=np.full((2, 8), 0.25), f=np.ones(8), v=np.zeros(8))
    best = incumbent.start(BOX)._replace(x=np.full((3, 2), 0.75), y=np.zeros((3, 2)), rank=np.zeros((3, 2)))
    numbers = random.draw(
        random.words(np.array([1, 2], np.uint32), np.int32(0), (2 + multistart.SPARE_DRAWS,)), np.float64
    )
    point = jax.jit(jax.vmap(lambda kind: multistart.point(kind, BOX, best, members, numbers)))
    x, relaxed = jax.device_get(point(np.arange(multistart.KINDS, dtype=np.int32)))
    assert x[[multistart.ELITE, multistart.INCUMBENT], 0].tolist() == [0.25, 0.75]
    assert (
        np.flatnonzero(relaxed).tolist() == [multistart.RELAXED]
        and x[multistart.RANDOM].tolist() == numbers.fine[:2].tolist()
    )
    assert np.any(x[multistart.HOP] != 0.75) and 0.25 in x[multistart.CROSSOVER]
