"""The scan for breakpoints, alone, on costs that are a sum over the variables."""

import itertools

import jax
import numpy as np
import pytest
from support import task

from tabcpso_jax.core import incumbent, random
from tabcpso_jax.core.moves import breakpoints

pytestmark = pytest.mark.usefixtures("x64")
BOX = task([0] * 3, [10] * 3, [-1e-6], [1e-6])._replace(kinked=np.ones(3, bool))
PERIODS, TOTAL = np.array([2.3, 3.1, 4.3]), 15.0


def valves(x):
    return (0.05 * x**2 + 4 * np.abs(np.sin(np.pi * x / PERIODS))).sum(axis=-1)


def scanned(cost_fn):
    """The scan from a feasible point to its end, and the number of its calls."""
    x, advanced, ask, tell = np.full(3, 5.0), *map(jax.jit, (breakpoints.advanced, breakpoints.ask, breakpoints.tell))
    best = incumbent.start(BOX)._replace(
        x=np.tile(x, (3, 1)), y=np.tile([cost_fn(x), 0], (3, 1)), rank=np.zeros((3, 2))
    )
    scan, calls = breakpoints.start(BOX), 0
    while breakpoints.under_way(scan := advanced(scan, BOX, best, np.int32(10**6))):
        x = ask(scan, BOX)
        while breakpoints.under_way(scan):
            x, calls = np.asarray(x), calls + 1
            scan, x = tell(scan, BOX, x, np.array([cost_fn(x), x.sum() - TOTAL]))
    return scan, calls


def test_the_best_choice_of_corners_is_among_its_starts():
    scan, calls = scanned(valves)
    assert calls == 3 * breakpoints.POINTS and breakpoints.has_starts(scan, BOX, np.int32(calls))
    uniforms = random.draw(random.words(np.array([1, 2], np.uint32), np.int32(0), (3,)), np.float64)
    combined = jax.jit(breakpoints.combined)
    starts = np.array([combined(scan._replace(starts=np.int32(i)), BOX, uniforms, np.True_) for i in range(3)])
    choices = []
    for slack, x in itertools.product(range(3), itertools.product(*([*np.arange(0, 10, p), 10] for p in PERIODS))):
        choices.append(np.where(np.arange(3) == slack, TOTAL - sum(x) + x[slack], x))
    least = min(valves(x) for x in choices if np.all((x >= 0) & (x <= 10)))
    assert starts.sum(axis=1) == pytest.approx(TOTAL) and valves(starts).min() == pytest.approx(least, abs=1e-3)


def test_it_gives_up_on_smooth_costs():
    scan, calls = scanned(lambda x: x @ x)
    assert calls == breakpoints.DULL_LIMIT * breakpoints.POINTS and not breakpoints.has_starts(
        scan, BOX, np.int32(calls)
    )
