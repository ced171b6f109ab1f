"""The scheduler, its selection and its stopping rule, and each lead's part in them. No model is called."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, changed, first_state

import tabcpso_jax as tabc
from tabcpso_jax.core.hybrid import operators, refills, scheduler
from tabcpso_jax.core.hybrid.schedule import ANYWHERE, AT_BEST, GENERATIONS, NONE
from tabcpso_jax.core.incumbent import CONVERGED
from tabcpso_jax.core.moves import attempts, hopping, multistart
from tabcpso_jax.core.steps import DONE, GENERATION, PLAN, TRIAL

pytestmark = pytest.mark.usefixtures("x64")
PROBLEMS = {
    "multistart": bowl(),
    "hopping": tabc.Problem(lambda x: jnp.sin(x).sum(), [(0, 3)] * 40),
    "diving": tabc.Problem(lambda x: x @ x, [(0, 3)] * 20, ineq=lambda x: 7 - x.sum(), integrality=True),
}
FEASIBLE = {"incumbent__rank": 0, "incumbent__y": 0, "incumbent__evals": 50, "schedule__searches": 9}
SETTLED = FEASIBLE | {"schedule__mark": 0}  # No gain is waiting to be noted.


@functools.cache
def lead(name, **call):
    return first_state(PROBLEMS[name], max_evals=None, **call)


@functools.cache
def compiled(function, name, **call):
    return jax.jit(functools.partial(function, lead(name, **call)[0]))


def stepped(name, function=scheduler.plan, platform="cpu", **leaves):
    _, task, run = lead(name, platform=platform)
    return jax.device_get(compiled(function, name, platform=platform)(task, changed(run, **leaves)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_operators_get_time_in_proportion_to_their_shares_and_gains(dtype):
    shares, rates = np.array([3, 0, 1, 0.5], dtype), operators.Rates(15.0, 0.7)

    @jax.jit
    def turn(statistics, gaining):
        own = np.arange(4) == operators.chosen(statistics, shares)
        statistics = operators.rewarded(statistics, shares, rates, own & (np.arange(4) == gaining))
        return operators.charged(statistics, shares, rates, own, dtype(100), np.zeros(4, bool)), own

    def had(gaining):
        statistics, turns = operators.start(4, dtype), 0
        statistics = statistics._replace(cost=statistics.cost + 1e14)  # As late in a run, where float32 loses a turn.
        for _ in range(600):
            statistics, own = turn(statistics, gaining)
            turns += np.asarray(own)
        return turns / 600

    assert had(1) == pytest.approx(shares / shares.sum(), abs=0.005)
    assert had(3)[3] > 0.9


def test_lanes_are_dealt_in_the_same_proportion():
    statistics = operators.Statistics(np.array([0, 0, 1.0, 0]), np.zeros(4))
    dealt = operators.dealt(statistics, np.array([3, 0, 1.0, 0]), operators.Rates(4, 1), (np.arange(12) + 0.5) / 8)
    assert dealt.tolist() == [0] * 3 + [2] * 9


@pytest.mark.parametrize(
    ("name", "leaves", "operator"),
    [
        ("multistart", {}, multistart.RANDOM),
        ("multistart", FEASIBLE | {"stages__generation": 1}, multistart.INCUMBENT),
        ("multistart", SETTLED | {"schedule__operator": 0, "schedule__hits": 8}, GENERATIONS),
        ("multistart", SETTLED | {"schedule__operator": 0, "incumbent__evals": 61}, GENERATIONS),
        ("multistart", SETTLED | {"incumbent__evals": 61}, multistart.RANDOM),
        ("hopping", {}, hopping.RANDOM),
        ("hopping", FEASIBLE, hopping.INCUMBENT),
        ("hopping", SETTLED | {"schedule__operators__cost": np.arange(8) != hopping.FEW}, hopping.RANDOM),
        ("hopping", SETTLED | {"schedule__operators__cost": np.arange(8) != hopping.ELITE}, GENERATIONS),
        ("diving", {}, attempts.OPENING),
        ("diving", SETTLED | {"moves__diving__begun": 1}, attempts.RANDOM),
        ("diving", FEASIBLE | {"moves__diving__begun": 5}, attempts.INCUMBENT),
    ],
)
def test_whose_turn_it_is(name, leaves, operator):
    run = stepped(name, **leaves)
    assert (run.schedule.operator, run.phase) == (operator, GENERATION if operator == GENERATIONS else TRIAL)


def test_a_search_from_anywhere_is_booked_as_a_gain_a_hit_or_a_miss():
    def after(f, **leaves):
        ended = {"schedule__operator": multistart.RELAXED, "schedule__origin": ANYWHERE, "local__search__y": f}
        return stepped("multistart", **SETTLED | ended | {"schedule__hits": 3} | leaves).schedule

    gain, hit, miss = after(0, schedule__mark=[0, 5]), after(0), after(1)
    assert [(own.hits, own.misses, own.gained_at) for own in (gain, hit, miss)] == [(1, 0, 50), (4, 0, 0), (3, 1, 0)]
    assert np.flatnonzero(gain.operators.reward).tolist() == [multistart.RELAXED] and not hit.operators.reward.any()
    assert gain.operators.cost[multistart.RELAXED] < hit.operators.cost[multistart.RELAXED]


@pytest.mark.parametrize(
    ("name", "hits", "misses", "turns", "time", "stops"),
    [
        ("multistart", 8, 48, 0, 3600, True),
        ("multistart", 8, 49, 0, 3600, False),
        ("multistart", 7, 0, 2, 9000, False),
        ("multistart", 8, 0, 0, 3599, False),
        ("multistart", 0, 9, 3, 1000, True),
        ("multistart", 0, 9, 3, 999, False),
        ("hopping", 6, 12, 0, 0, True),
        ("hopping", 6, 13, 0, 0, False),
        ("hopping", 0, 9, 8, 1e12, True),
        ("hopping", 0, 9, 7, 1e12, False),
        ("hopping", 0, 9, 150, 1000, True),
        ("hopping", 0, 9, 149, 1000, False),
        ("diving", 6, 0, 20, 0, True),
        ("diving", 6, 0, 19, 0, False),
        ("diving", 0, 9, 600, 2000, True),
        ("diving", 0, 9, 599, 2000, False),
        ("diving", 0, 9, 600, 1999, False),
    ],
)
def test_the_stopping_rule(name, hits, misses, turns, time, stops):
    method, task, run = lead(name, platform="cpu")
    counts = {"hits": hits, "misses": misses, "stalled": turns, "gained_at": 2000, "time": 2000 + time}
    run = changed(run, population__restarts=turns, **{f"schedule__{name}": count for name, count in counts.items()})
    assert scheduler.converged(method, task, run) == stops
    assert not scheduler.converged(method, task._replace(self_stop=np.False_), run)


def test_a_plan_ends_a_run_that_has_converged():
    run = stepped("multistart", **SETTLED | {"schedule__hits": 8, "incumbent__evals": 3600})
    assert (run.phase, run.status) == (DONE, CONVERGED)


@pytest.mark.parametrize(("hits", "origin", "begun"), [(0, NONE, 32 - 5), (8, NONE, 0), (8, AT_BEST, 1)])
def test_free_lanes_are_refilled_until_multistart_suffices(hits, origin, begun):
    wants = np.where(np.arange(32) >= 32 - 5, TRIAL, PLAN)
    given = {"schedule__hits": hits, "schedule__origin": origin, "lanes__wants": wants}
    lanes = stepped("multistart", refills.refill, "gpu", **SETTLED | given).lanes
    assert np.sum(lanes.wants != wants) == len({*lanes.local.search.trial[lanes.origin != NONE, 0].tolist()}) == begun
    assert lanes.origin[:begun].tolist() == [origin or ANYWHERE] * begun


def test_lanes_that_have_ended_are_booked_once():
    ended = {"lanes__origin": ANYWHERE, "lanes__operator": 0, "lanes__local__search__y": (np.arange(32) >= 3)[:, None]}
    run = stepped(
        "multistart", refills.review, "gpu", **SETTLED | ended, lanes__wants=np.where(np.arange(32) < 10, PLAN, TRIAL)
    )
    assert (run.schedule.hits, run.schedule.misses, run.phase) == (3, 7, TRIAL)
    assert run.lanes.origin.tolist() == [NONE] * 10 + [ANYWHERE] * 22
