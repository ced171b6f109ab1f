"""Default calls that are settled before any solver is compiled, what they prove, and when they hand over."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import SHARED, assert_same, bowl, chosen, compiles, output, python

import tabcpso_jax as tabc
from experiments.support import models
from tabcpso_jax.api import conflict
from tabcpso_jax.core.opening import descent, landing, linear, starts
from tabcpso_jax.core.opening.model import Meter
from tabcpso_jax.runtime import opening, outlines, programs


class HandedOver(Exception):
    pass


def opened(*given, **options):
    """The result of a call that the opening settles; None if it would hand over."""

    def refuse(_):
        raise HandedOver

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(opening.OpenedSearch, "_hand_over", refuse)
        try:
            return tabc.minimize(*given, **options)
        except HandedOver:
            return None


def camel(x):
    return (
        (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + (4 * x[1] ** 2 - 4) * x[1] ** 2 + 0.1 * x[0]
    )


def test_a_model_with_a_few_basins_is_settled_and_explained_with_no_compile():
    with compiles() as seen:
        result = tabc.minimize(camel, [(-3, 3), (-2, 2)], runs=8)
        assert result.sensitivity.defined
    assert not seen and (result.status, result.agreement, result.proven) == ("converged", 8, False)
    assert result.fun == pytest.approx(optimize.minimize(camel, [-0.1, 0.7], tol=1e-14).fun, abs=1e-12)
    assert result.runs.evals.sum() == result.nfev + 2 * result.njev and result.bound < result.fun
    assert_same(result, tabc.minimize(camel, [(-3, 3), (-2, 2)], runs=8))


def written(*given, **options):
    """The opening's model of a problem."""
    strategy, traced = chosen(tabc.Problem(*given, **options))
    with programs.scope(np.dtype(float), None):
        return outlines.outline_of(traced, strategy.task, traced.data, None).metered(Meter()).model


@np.errstate(all="ignore")
def test_a_search_that_has_strayed_into_a_corner_is_brought_back():
    model, x = written(jnp.sum, [(0, 4)] * 6, eq=lambda x: x[:3] + x[3:] ** 2 - 2), np.zeros(6)
    search = descent._Round(model, x, model.values(x), model.jacobian(x), np.full(6, 4.0))
    search.restore(wanted := np.ones(3, bool))
    assert search.violation(wanted) < 1e-6 and model.meter.jacobians < 20


@pytest.mark.parametrize("seed", range(5))
def test_a_variable_that_an_equality_holds_at_zero_lands_there_at_once(seed):
    rows, rng = np.random.default_rng(0).normal(size=(5, 9)), np.random.default_rng(seed)
    model = written(jnp.sum, [(-4, 4)] * 9, eq=lambda x: [x[0], rows @ (x - np.arange(9) / 8)])
    x = np.arange(9) / 8 + np.r_[1e-21, 1e-12 * rng.normal(size=8)]
    assert landing.landed(model, x, model.values(x), model.jacobian(x))[0][0] == 0 and model.meter.points <= 3


def test_a_model_that_cannot_be_written_out_compiles_only_itself():
    result = opened(lambda x: camel(jnp.sort(x)), [(-3, 3), (-2, 2)], runs=4)
    assert result.fun == pytest.approx(optimize.minimize(camel, [-0.1, 0.7], tol=1e-14).fun, abs=1e-12)
    assert (result.proven, result.bound) == (False, -np.inf)


@pytest.mark.parametrize("seed", range(4))
def test_a_mean_of_the_worst_cases_is_proved_and_a_quantile_is_not(seed):
    rng = np.random.default_rng(seed)
    n, cases, k = 5, 30, int(rng.integers(2, 12))
    losses = rng.normal(0, 1, (cases, n))
    losses[1] = losses[0]
    rows, costs = np.c_[losses, -np.ones(cases), -np.eye(cases)], np.r_[np.zeros(n), 1, np.ones(cases) / k]
    box = [(0, 1)] * n + [(None, None)] + [(0, None)] * cases
    best = optimize.linprog(costs, rows, np.zeros(cases), [np.arange(costs.size) < n], [1], box).fun
    forms = lambda w: jnp.sort(losses @ w)[-k:].mean(), lambda w: -jnp.sort(-losses @ w)[:k].sum() / k
    result = opened(forms[seed % 2], box[:n], eq=lambda w: w.sum() - 1)
    assert result.proven and result.fun == pytest.approx(best, abs=1e-9)
    if seed == 0:
        for other in (lambda w: jnp.sort(losses @ w)[-k], lambda w: jnp.sort(losses @ w)[:k].sum()):
            result = opened(other, box[:n], eq=lambda w: w.sum() - 1, target=1e3, runs=1)
            assert not result.proven and result.bound == -np.inf


def test_a_convex_model_is_proved_in_the_users_sign(tmp_path):
    result = opened(lambda x: -((x - 2) ** 2).sum(), [(None, None)] * 2, ineq=lambda x: x.sum() - 1, maximize=True)
    assert result.proven and result.fun <= result.bound <= result.fun + 4.5e-6 and "proves" in str(result)
    assert result.fun == pytest.approx(-4.5, abs=1e-11) and result.agreement == 30
    result.save(tmp_path / "result.npz")
    assert tabc.load(tmp_path / "result.npz").bound == json.loads(result.to_json())["bound"] == result.bound


@pytest.mark.parametrize("seed", range(12))
def test_a_bound_is_never_past_the_optimum_and_a_proof_is_never_of_another_point(seed):
    """Small quadratics in integers and one real variable, some of which are not convex, in odd units."""
    rng = np.random.default_rng(seed)
    root, slope, row, unit = (
        rng.normal(size=(3, 3)),
        rng.normal(size=4) * 3,
        rng.normal(size=3),
        10.0 ** rng.integers(-9, 9),
    )
    bend = (root @ root.T - (seed % 3 == 0) * 2 * np.eye(3)) * (seed % 3 != 1)

    def model(x):
        return tabc.Values(unit * (x[:3] @ bend @ x[:3] + slope @ x), (row @ x[:3] - x[3]) / unit)

    whole = np.array([*itertools.product(range(-3, 4), repeat=3)], float)
    whole = whole[whole @ row <= 2]
    points = np.c_[whole, np.maximum(whole @ row, -2) if slope[3] > 0 else np.full(len(whole), 2)]
    best = min(model(x).fun for x in points)
    result = tabc.minimize(
        model, [(-3, 3)] * 3 + [(-2, 2)], integrality=[1, 1, 1, 0], target=best + 1e-7 * abs(best), runs=1
    )
    assert result.status == "target" and result.bound <= best + 1e-9 * abs(best)
    if seed % 3:
        result = opened(model, [(-3, 3)] * 3 + [(-2, 2)], integrality=[1, 1, 1, 0])
        assert result.proven and result.fun == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("integrality", [None, [True, False]])
@pytest.mark.parametrize(
    ("fun", "ineq", "wide", "best"),
    [
        (lambda x: x[0] - 1e-12 * x[1], None, 1e14, -100),
        (lambda x: (x[0] - 1) ** 2 - 1e-12 * x[1], None, 1e14, -100),
        (lambda x: -x[0], lambda x: x[0] - 1e-12 * x[1], 1e14, -5),
        (lambda x: 1e-15 * (x[0] - x[1]), None, 1.0, -1e-15),
        (lambda x: 1e12 + x[0] - x[1], None, 1.0, 1e12 - 1),
        (lambda x: x[0] + x[1], lambda x: 1 - 1e9 * x[1] - 1e-3 * x[0], 1.0, 1e-9),
    ],
)
def test_coefficients_under_a_linear_solvers_tolerances_give_no_false_proof(fun, ineq, wide, best, integrality):
    result = opened(fun, [(0, 5), (0, wide)], ineq=ineq, integrality=integrality, runs=2)
    assert result is None or (
        result.fun == pytest.approx(best, rel=1e-6, abs=0) and result.bound <= best + 1e-12 * abs(best)
    )


def test_a_run_that_was_not_needed_has_the_answer_but_does_not_agree():
    weights, worth = np.array([3, 4, 5, 9, 4.0]), np.array([3, 4, 4, 10, 4.5])
    bag = {"take": tabc.Integer(0, 1, 5)}
    result = opened(
        lambda x: (worth @ x["take"], x["take"].sum()),
        bag,
        ineq=lambda x: weights @ x["take"] - 11,
        maximize=True,
        has_aux=True,
    )
    assert (result.fun, result.bound, result.proven, result.agreement) == (11.5, 11.5, True, 1)
    assert result.runs.feasible.all() and set(result.runs.aux) == {3} and np.count_nonzero(result.runs.evals) == 1


def test_every_whole_point_is_tried_where_there_are_few():
    result = opened(
        lambda x: (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2, [(12, 30)] * 2 + [(40, 55)] * 2, integrality=True
    )
    assert result.proven and result.fun == pytest.approx(2.7008571e-12, rel=1e-6, abs=0)


@pytest.mark.parametrize("integrality", [False, True])
def test_a_linear_model_with_no_feasible_point_is_proved_to_have_none(integrality):
    result = opened(
        lambda x: x.sum(),
        [(0, 9)] * 2,
        ineq=lambda x: {"few": x.sum() - 2, "many": 6 - x.sum()},
        integrality=integrality,
    )
    assert (result.success, result.proven, result.bound, result.violation) == (False, False, np.inf, pytest.approx(2))
    assert "proves that no point is feasible" in result.message


def test_many_kinks_at_the_optimum_are_a_linear_program():
    rng = np.random.default_rng(0)
    rows, sums = rng.normal(size=(10, 40)), rng.normal(size=10)
    result = opened(lambda x: jnp.abs(x).sum(), [(-5, 5)] * 40, eq=lambda x: rows @ x - sums)
    assert result.proven and np.abs(result.eq).max() < 1e-13
    assert result.fun == pytest.approx(optimize.linprog(np.ones(80), A_eq=np.c_[rows, -rows], b_eq=sums).fun, rel=1e-10)
    result = opened(lambda x: x.sum(), [(-9, 9)] * 30, ineq=lambda x: -5 - x.min())
    assert result.proven and result.fun == pytest.approx(-150, rel=1e-10)


@pytest.mark.parametrize(
    ("fun", "bounds", "best"),
    [
        (lambda x: -jnp.cos(x).prod() * jnp.exp(-((x - np.pi) ** 2).sum()), [(-100, 100)] * 2, -1),
        (lambda x: (x**2).sum() - 20 * jnp.exp(-400 * ((x - 2) ** 2).sum()), [(-3, 3)] * 2, -12),
        (lambda x: x[0] ** 2 - jnp.exp(-((x[1:] - 70) ** 2).sum()), [(-100, 100)] * 3, -1),
        (lambda x: (x**2 - 10 * jnp.cos(2 * np.pi * (x - 0.3))).sum(), [(-5, 6)] * 6, -59.4),
    ],
)
def test_plateaus_narrow_wells_and_ripples_are_not_settled_wrongly(fun, bounds, best):
    result = opened(fun, bounds)
    assert result is None or result.fun <= best + 1e-9


def test_a_point_that_the_users_own_functions_reject_settles_nothing():
    """Written out, the model has lost the term that makes it fail where x[0] < 1."""
    assert opened(lambda x: x @ x + 0 * jnp.log(x[0] - 1), [(-3, 3)] * 2) is None


def test_the_compiled_search_goes_on_from_the_opening(monkeypatch, tmp_path):
    monkeypatch.setattr(
        "tabcpso_jax.core.opening.pool.Pool._verdict", lambda pool, *_: "left" if pool.books.turns else "open"
    )
    seen = []
    result = tabc.minimize(bowl(), runs=4, callback=seen.append)
    assert "took over" in result.strategy and result.agreement == 4 and result.status == "converged"
    assert seen[0].fun == pytest.approx(4.5) and result.history.evals[0, 0] >= seen[0].runs.evals[0]
    tabc.minimize(bowl(), runs=4, checkpoint=tmp_path / "c", callback=lambda so_far: so_far.runs.evals.all())
    assert_same(tabc.minimize(bowl(), runs=4, checkpoint=tmp_path / "c"), result)


@pytest.mark.parametrize("turns", [1, 2])
def test_a_checkpoint_of_the_opening_resumes_to_the_bit(tmp_path, turns):
    problem = tabc.Problem(lambda x: ((x - 0.37) ** 2).sum() * x[0] + x[2] * x[1], [(1, 3)] * 3, eq=lambda x: x @ x - 9)
    counter = itertools.count(1)
    first = tabc.minimize(problem, runs=12, checkpoint=tmp_path / "c", callback=lambda _: next(counter) == turns)
    assert first.status == "callback" and first.feasible
    for _ in range(2):
        assert_same(tabc.minimize(problem, runs=12, checkpoint=tmp_path / "c"), tabc.minimize(problem, runs=12))


def test_outer_approximation_resumes_too(tmp_path):
    problem = tabc.Problem(
        lambda x: ((x - 1.4) ** 2).sum(), [(0, 9)] * 4, ineq=lambda x: 7.3 - x.sum(), integrality=[1, 1, 1, 0]
    )
    tabc.minimize(problem, checkpoint=tmp_path / "c", callback=lambda so_far: so_far.feasible)
    assert_same(result := tabc.minimize(problem, checkpoint=tmp_path / "c"), tabc.minimize(problem))
    assert result.proven


def test_a_call_whose_time_runs_out_while_compiling_still_has_a_point(monkeypatch):
    monkeypatch.setattr(
        opening.OpenedSearch, "_waited", lambda self, job, seconds: job is self._reading and bool([job.result()])
    )
    monkeypatch.setattr(opening.CompiledSearch, "prepare", lambda _: None)
    result = tabc.minimize(bowl(), max_evals=5_000, max_time=1.5)
    assert result.status == "max_time" and result.fun == pytest.approx(4.5) and result.runs.evals.max() <= 5_000


_HARD = """
import os, signal, threading, numpy as np, tabcpso_jax as tabc
from tabcpso_jax.core.opening import linear, starts, linear_model
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.
linear_model.FIRST_NODES, highs = 10**9, linear._highs
rows = np.random.default_rng(0).integers(0, 100, (6, 50))
def solving(program, *rest):
    if sys.argv[1] == "interrupted" and program.integer.any():
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    return highs(program, *rest)
linear._highs = solving
model = lambda x: abs(rows @ x - rows.sum(axis=1) // 2).sum()
result = tabc.minimize(model, [(0, 1)] * 50, integrality=True, max_time=3 if sys.argv[1] == "max_time" else None)
print(result.status, result.success, result.proven, result.fun < 500)
"""


@pytest.mark.parametrize("reason", ["max_time", "interrupted"])
def test_highs_is_stopped_and_gives_its_best(reason):
    """A market split (Cornuéjols and Dawande, 1999) of this size would take it days."""
    assert output(python(_HARD, reason), 60).split() == [reason, "True", "False", "True"]


def test_without_highs_a_convex_model_is_still_solved(monkeypatch):
    monkeypatch.setattr(linear, "AVAILABLE", False)
    result = opened(bowl(), runs=4)
    assert result.fun == pytest.approx(4.5) and not result.proven


@pytest.mark.parametrize(
    "name",
    [
        "exponentials",
        "lots",
        *(pytest.param(name, marks=pytest.mark.thorough) for name in ("mpc", "pool", "truss", "risk")),
    ],
)
def test_everyday_jobs_are_settled(benchmarks, name):
    everyday = models.module_at(SHARED / "everyday.py")
    result = opened(getattr(everyday, f"job_{name}")())
    assert result.success and result.fun == pytest.approx(everyday.BEST[name], rel=1e-6)
    assert result.proven is (name == "lots")


def test_a_convex_model_whose_linear_rows_conflict_is_proved_infeasible_too():
    def model(x):
        return tabc.Values(((x - 0.3) ** 2).sum(), 7 - x.sum())

    result = opened(model, [(0, 1)] * 6, integrality=[1, 1, 1, 0, 0, 0])
    assert (result.feasible, result.bound, result.violation) == (False, np.inf, pytest.approx(1))


def random_model(seed):
    """Three variables of any kind, in functions that may fail, bend either way, or have no limit."""
    rng = np.random.default_rng(seed)
    unary = [
        np.square,
        np.square,
        abs,
        lambda u: u**3,
        lambda u: 1 / u,
        lambda u: u**0.5,
        lambda u: np.e**u,
        lambda u: u,
    ]

    def function():
        parts = [(rng.choice(unary), rng.integers(-2, 3, 4), rng.choice([1, 1, 1e3, 1e-4, -1])) for _ in range(2)]
        parts = [(own if own is not np.square else lambda u: u * u, *rest) for own, *rest in parts]
        return lambda x: sum(weight * own(x @ row[:3] + row[3] + 0.5) for own, row, weight in parts)

    ranges = [(-2, 3), (0, 4), (1, 1), (0, None), (None, None), (-1e6, 1e6), (1, 2)]
    bounds, row = [ranges[i] for i in rng.integers(len(ranges), size=3)], rng.integers(-2, 3, 3)
    equality = (lambda x: x @ row - 1) if rng.random() < 0.2 else None
    return tabc.Problem(function(), bounds, ineq=function(), eq=equality, integrality=rng.random(3) < 0.3)


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 75), marks=pytest.mark.thorough)], ids=str)
def test_no_random_model_breaks_the_opening_or_has_a_point_under_its_bound(seeds, monkeypatch):
    monkeypatch.setattr("tabcpso_jax.runtime.strategy.SMALL_COMPILE", 0.2)
    monkeypatch.setattr(opening.OpenedSearch, "_end_opening", lambda search, *_: setattr(search, "_settled", True))
    bounded = 0
    for seed in seeds:
        result, rng = tabc.minimize(problem := random_model(seed), runs=2), np.random.default_rng(0)
        x = np.clip(rng.integers(-12, 13, (150, 3)) / np.where(problem.integrality, 1, 4), problem.lower, problem.upper)
        for point in x:
            y, layout = problem._spec.at(point)
            if y[1] <= 0 and not y[1 + layout.n_ineq :].any() and np.isfinite(y[0]):
                assert y[0] >= result.bound - 1e-9 * abs(y[0]), seed
        bounded += result.bound > -np.inf
    assert bounded > len(seeds) / 3


def test_each_search_for_a_conflict_has_the_whole_time(monkeypatch):
    began, searched = [], conflict.searched
    monkeypatch.setattr(conflict, "searched", lambda *given: began.append(given[1].called_at) or searched(*given))
    problem = tabc.Problem(lambda x: x[0], [(0, 9)] * 2, ineq=lambda x: {"few": x.sum() - 2, "many": 6 - x.sum()})
    assert tabc.find_conflict(problem, max_time=600, runs=4) == ["few", "many"]
    assert len(set(began)) == len(began) > 1


def test_a_tabu_search_finds_the_best_cut_of_a_bipartite_graph():
    rng = np.random.default_rng(0)
    first, second, sides = *rng.integers(30, size=(2, 150)), rng.permutation(60)

    def cut(x):
        a, b = x[sides[first]], x[sides[30 + second]]
        return jnp.sum(a + b - 2 * a * b)

    assert opened(cut, [(0, 1)] * 60, integrality=True, maximize=True, target=150).fun == 150


def test_hops_move_integers_only_as_their_linear_rows_allow(monkeypatch):
    found, reassigned = [], starts._reassigned
    monkeypatch.setattr(starts, "_reassigned", lambda turn: found.append(reassigned(turn)) or found[-1])
    weights = np.arange(1.0, 9)
    opened(
        lambda x: jnp.sin(3 * x[8] * (weights @ x[:8])) + x[8] / 9,
        [(0, 1)] * 9,
        eq=lambda x: x[:8].sum() - 3,
        integrality=[True] * 8 + [False],
        callback=lambda _: len(found) > 5,
    )
    whole = {tuple(x[:8]) for x in found if x is not None}
    assert len(whole) > 3 and {sum(x) for x in whole} == {3}


def test_an_unbounded_model_is_reported_with_no_compile():
    result = opened(lambda x: x[0], [(None, None)] * 2, ineq=lambda x: x[0] - x[1] - 3)
    assert result.status == "unbounded" and result.runs.evals.sum() == result.nfev + 2 * result.njev
