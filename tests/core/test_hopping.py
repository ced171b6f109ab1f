"""Basin hopping's walk, alone: no model is called and no search is run."""

import jax
import numpy as np
import pytest
from support import task

from tabcpso_jax.core import incumbent, random
from tabcpso_jax.core.de import selection
from tabcpso_jax.core.hybrid.move import Turn
from tabcpso_jax.core.local.pattern import Structure
from tabcpso_jax.core.moves import hopping

pytestmark = pytest.mark.usefixtures("x64")
N = 6
BOX = task([0] * N, [1] * N)._replace(structure=Structure(10, 1e9, "", 0, None))
HERE, THERE = np.full(N, 0.5), np.full(N, 0.9)
BEST = incumbent.start(BOX)._replace(x=np.full((3, N), 0.25), y=np.zeros((3, 1)), rank=np.zeros((3, 2)))
WALK = hopping.start(BOX)._replace(x=HERE, f=np.array(1.0), low=np.array(1.0))
walked = jax.jit(hopping.walked)


def after(x, f, uniform=0.5, **walk):
    turn = Turn(np.int32(hopping.SHAKE), None, np.False_, None, random.Draw(np.array([uniform]), None, None))
    before = WALK._replace(**{name: np.array(value) for name, value in walk.items()})
    walk, lowered = walked(before, BOX, BEST, turn, x, np.array(f), np.array(0.1))
    assert lowered == (f < 1)
    return walk


def test_a_lower_optimum_is_taken():
    walk = after(THERE, 0.5)
    assert np.array_equal(walk.x, THERE) and (walk.f, walk.low, walk.stalled) == (0.5, 0.5, 0)


@pytest.mark.parametrize("uniform", [0.1, 0.36, 0.37, 0.9])
def test_a_higher_one_is_taken_by_the_rule_of_metropolis(uniform):
    walk = after(THERE, 3.0, uniform, heat=2.0)
    assert (walk.f == 3) == (uniform < np.exp(-1)) == (walk.heat < 2) and walk.low == 1


def test_shakes_lengthen_if_they_come_back_and_shorten_if_they_leave():
    assert after(THERE, 0.5).length < hopping.FIRST_LENGTH < after(HERE + 1e-3, 1.0).length


def test_a_walk_that_finds_nothing_lower_ends():
    assert [after(HERE, 1.0, stalled=np.int32(hopping.PATIENCE * N - left)).f for left in (1, 0)] == [1, np.inf]


def test_each_kind_starts_where_it_says():
    members = selection.start(8, BOX)._replace(x=np.full((N, 8), 0.75), f=np.ones(8), v=np.zeros(8))
    words = random.words(np.array([1, 2], np.uint32), np.int32(0), (N + hopping.SPARE_DRAWS,))
    numbers = random.draw(words, np.float64)
    start_fn = jax.vmap(lambda kind: hopping.next_start(WALK, kind, BOX, BEST, members, numbers, 0).x)
    x = np.asarray(jax.jit(start_fn)(np.arange(len(hopping.SHARES), dtype=np.int32)))
    assert np.array_equal(x[hopping.RANDOM], numbers.fine[:N])
    assert set(x[hopping.ELITE]) == {0.75} and set(x[hopping.INCUMBENT]) == {0.25}
    assert 0 < np.abs(x[hopping.NUDGE] - 0.25).max() < hopping.NUDGES[1] * hopping.FIRST_LENGTH
    assert np.all(x[hopping.SHAKE] != 0.5) and np.abs(x[hopping.SHAKE] - 0.5).max() < hopping.FIRST_LENGTH
    assert 1 <= np.sum(x[hopping.FEW] != 0.5) < N and 2 <= np.sum(x[hopping.GROUP] != 0.5) <= hopping.LARGEST_GROUP
