"""`pareto`. Most tests share one model, whose front is the arc of a circle."""

import csv
import json
import pickle
import shutil
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import tabcpso_jax as tabc
from experiments.support import fronts
from tabcpso_jax.cli import main

BOX, BUDGET = [(0, 2)] * 3, 6_000
thorough = pytest.mark.thorough


def arc(x, units=(1.0, 1.0), offsets=(0.0, 0.0), radius=1.0):
    a, b = x[0] + (x[2] - 0.5) ** 2, x[1]
    return tabc.Values(
        {"a": units[0] * a + offsets[0], "b": units[1] * b + offsets[1]}, {"outside": radius**2 - x[0] ** 2 - x[1] ** 2}
    )


def solved(model=arc, units=(1.0, 1.0), offsets=(0.0, 0.0), radius=1.0, **options):
    args = (np.array(units), np.array(offsets), radius) if model is arc else ()
    return tabc.pareto(model, BOX, args=args, **{"points": 30, "max_evals": BUDGET} | options)


def assert_a_front(front, problem=None):
    losses = np.where(front.maximize, -front.fun, front.fun)
    assert front.success and not np.any(np.all(losses[:, None] <= losses, axis=2) & ~np.eye(len(front), dtype=bool))
    assert np.all(front.ineq <= 0) and np.all(np.diff(losses[:, 0]) >= 0)
    for x, fun in zip(front.x, front.fun) if problem else ():
        values = problem.evaluate(x)
        assert np.array_equal(values.fun, fun) and np.all(values.ineq <= 0)


def assert_the_arc(front, count=30):
    x = front.x
    assert len(front) == count and np.hypot(*x.T[:2]) == pytest.approx(1, abs=1e-8)
    assert x[:, 2] == pytest.approx(0.5, abs=1e-3) and x[[0, -1], 0] == pytest.approx([0, 1], abs=1e-6)
    steps = np.abs(np.diff(x[:, :2], axis=0)).sum(axis=1)
    assert steps == pytest.approx(steps.mean(), rel=0.2)


def assert_same(one, other):
    assert one.to_json() == other.to_json()


@pytest.fixture(scope="module")
def front():
    return solved()


@pytest.mark.parametrize("jit", [True, False])
def test_a_concave_front_is_exact_and_even_with_its_ends_and_rates(jit):
    front = solved(jit=jit)
    assert_a_front(front, tabc.Problem(arc, BOX))
    assert_the_arc(front)
    assert front.rates[1:-1, 1] == pytest.approx(front.x[1:-1, 1] / front.x[1:-1, 0], rel=1e-4)
    assert np.all(front.rates[:, 0] == 1) and front.binding["outside"].all() and front.knee in (14, 15)
    assert front.nfev + 3 * front.njev <= BUDGET and front.status == "max_evals" and front.objectives == ["a", "b"]


def test_a_seed_repeats(front):
    assert_same(front, solved())
    assert not np.array_equal(front.x, solved(seed=1).x)


@pytest.mark.parametrize("units, offsets", [((1e-9, 1e7), (0.0, 0.0)), ((1.0, 1e3), (1e4, -1e7))])
def test_units_and_offsets_do_not_matter(units, offsets):
    assert_the_arc(front := solved(units=units, offsets=offsets))
    assert front.rates[5:-5, 1] == pytest.approx(front.x[5:-5, 1] / front.x[5:-5, 0] * units[0] / units[1], rel=1e-2)


def test_each_objective_keeps_its_own_sign():
    for maximize in ([False, True], {"b": True}):
        assert_the_arc(front := solved(units=(1.0, -1.0), maximize=maximize, jit=False))
    assert front.fun[:, 1] == pytest.approx(-front.x[:, 1]) and np.all(front.rates[1:-1] > 0)
    assert front.pick("a", b=-0.5).diagnostics["objectives"]["b"] >= -0.5
    assert front.hypervolume([1, -1]) == pytest.approx(1 - np.pi / 4, abs=0.02)


def test_objectives_that_agree_give_one_point():
    front = solved(radius=0.0)
    assert front.success and front.x == pytest.approx(np.array([[0, 0, 0.5]]), abs=1e-6) and front.knee == 0


def test_with_nothing_feasible_there_are_no_rows_and_the_constraint_is_named(tmp_path):
    front = solved(radius=3.0)
    assert not front.success and front.x.shape == (0, 3) and front.fun.shape == (0, 2) and front.knee is None
    assert "outside by 1" in front.message and "NO FEASIBLE POINT" in str(front) and front.hypervolume([1, 1]) == 0
    front.to_csv(tmp_path / "a.csv"), front.plot(tmp_path / "a.png")
    with pytest.raises(ValueError, match="no point to pick"):
        front.pick()


@pytest.mark.parametrize("budget", [1, 7, 100, 700])
def test_every_call_is_counted_within_the_budget(budget):
    calls = []
    front = solved(lambda x: calls.append(x) or arc(x), jit=False, max_evals=budget)
    assert front.nfev == len(calls) <= budget and np.all((np.array(calls) >= 0) & (np.array(calls) <= 2))


def test_pick(front):
    result = front.pick("a", b=0.5)
    index = result.diagnostics["index"]
    assert result.success and result.fun == front.fun[front.fun[:, 1] <= 0.5, 0].min() == front.fun[index, 0]
    assert np.array_equal(result.x, front.x[index]) and "outside" in result.sensitivity.binding
    assert front.pick(0, [None, 0.5]).fun == front.pick(b=0.5).fun == front.pick(0, {1: 0.5}).fun == result.fun
    assert front.pick().diagnostics["index"] == front.knee and front.pick("b").fun == front.fun[-1, 1]
    assert "picked from a front" in str(pickle.loads(pickle.dumps(result))) and result.plot() and result.to_json()
    for limits, said in (({"b": -1}, "At best, b is"), ({"c": 1}, "no objective 'c'"), ({"b": "1"}, "Give a number")):
        with pytest.raises(ValueError, match=said):
            front.pick("a", **limits)


def test_files_tables_and_pictures(front, tmp_path):
    front.save(tmp_path / "front.npz"), front.to_csv(tmp_path / "front.csv")
    assert_same(front, loaded := tabc.load(tmp_path / "front.npz"))
    assert_same(front, pickle.loads(pickle.dumps(front)))
    rows = list(csv.DictReader((tmp_path / "front.csv").read_text().splitlines()))
    assert [float(row["fun.b"]) for row in rows] == front.fun[:, 1].tolist() and list(front.to_dataframe()) == list(
        rows[0]
    )
    assert len(str(front).splitlines()) < 16 and "knee" in str(loaded) and loaded.pick().fun == front.pick().fun
    assert [axes.get_xlabel() for axes in loaded.plot(tmp_path / "front.png").axes] == ["a", "a"]


def test_names_stay_text(tmp_path):
    front = solved(lambda x: {"=1+1": x[0], r"$\x$": 1 - x[0]}, jit=False, max_evals=40)
    front.to_csv(tmp_path / "a.csv"), front.plot(tmp_path / "a.png")
    assert (tmp_path / "a.csv").read_text().startswith("fun.=1+1,")


def test_the_stored_samples_open_and_resume(tmp_path):
    """They were written by the release of their version: never remake them."""
    samples = ROOT / "tests" / "samples"
    assert_the_arc(saved := tabc.load(samples / "front-v3.npz"))
    assert_same(saved, pickle.loads((samples / "front-v3.pickle").read_bytes()))
    for name, jit in (("checkpoint-v3-front.npz", True), ("checkpoint-v3-front-numpy.npz", False)):
        path = shutil.copy(samples / name, tmp_path)
        assert tabc.load(path).status == "callback"
        assert_the_arc(solved(checkpoint=path, jit=jit))


def test_a_search_that_is_stopped_again_and_again_gives_the_same_front(front, tmp_path):
    stops = 0
    while (found := solved(checkpoint=tmp_path / "c", callback=lambda _: True)).status == "callback":
        stops += 1
    assert stops > 20
    assert_same(found, front)
    assert_the_arc(longer := solved(checkpoint=tmp_path / "c", max_evals=2 * BUDGET))
    assert longer.nfev > 1.5 * front.nfev
    for other, said in (({"radius": 0.5}, "args"), ({"points": 31}, "points")):
        with pytest.raises(ValueError, match=f"another search: {said}"):
            solved(checkpoint=tmp_path / "c", max_evals=2 * BUDGET, **other)
    with pytest.raises(ValueError, match="method was 'pareto'"):
        tabc.minimize(lambda x: x[0], BOX, checkpoint=tmp_path / "c", jit=False)


def test_ctrl_c_and_errors_lose_no_call(tmp_path):
    calls, stops = [], {5: KeyboardInterrupt, 400: KeyboardInterrupt, 1500: OSError, 4000: KeyboardInterrupt}

    def model(x):
        if len(calls) in stops:
            raise stops.pop(len(calls))
        calls.append(x)
        return arc(x), x[2]

    def go():
        try:
            return solved(model, jit=False, has_aux=True, checkpoint=tmp_path / "c")
        except OSError as error:
            return error.result

    found = [go() for _ in range(5)]
    assert [one.status for one in found] == ["interrupted", "interrupted", "error", "interrupted", "max_evals"]
    assert all(map(len, found)) and np.array_equal(found[-1].aux, found[-1].x[:, 2])
    whole = solved(jit=False)
    assert np.array_equal(found[-1].x, whole.x) and len(calls) == found[-1].nfev <= whole.nfev + 4
    with pytest.raises(ValueError, match="functions"):
        solved(lambda x: (arc(x + 0.1), 0), jit=False, has_aux=True, checkpoint=tmp_path / "c")


def test_max_time_and_the_bar(capsys):
    front = solved(lambda x: time.sleep(0.01) or arc(x), jit=False, max_time=0.3, progress=True)
    assert front.status == "max_time" and 0 < front.nfev <= 60 and front.success and "%" in capsys.readouterr().err


def test_a_models_own_slopes_are_used_and_wrong_ones_refused():
    def jac(x, sign=1.0):
        return tabc.Values(
            {"b": [0, 1, 0], "a": [1, 0, 2 * (x[2] - 0.5)]}, sign * np.array([[-2 * x[0], -2 * x[1], 0]])
        )

    assert_the_arc(front := solved(lambda x: arc(x), jit=False, jac=jac))
    assert front.njev > 100
    with pytest.raises(ValueError, match="given for outside do not match"):
        solved(lambda x: arc(x), jit=False, jac=lambda x: jac(x, -1.0))


def test_a_guard_failures_and_vectorised_calls():
    def model(x):
        assert np.all(x[:, 0] ** 2 + x[:, 1] ** 2 >= 1)
        return np.where(x[:, 2:] > 1.5, np.nan, np.c_[x[:, 0] + (x[:, 2] - 0.5) ** 2, x[:, 1]])

    front = solved(model, jit=False, vectorized=True, guard=lambda x: 1 - x[:, 0] ** 2 - x[:, 1] ** 2)
    assert_the_arc(front)
    assert front.nfailed > 0


def test_a_model_that_always_fails_is_given_up():
    front = solved(lambda x: 1 // 0, jit=False, catch=ZeroDivisionError)
    assert (front.status, len(front), front.nfev) == ("failed", 0, 1000) and "ZeroDivisionError" in front.message


@pytest.mark.parametrize(
    "options, said",
    [
        ({"fun": lambda x: x[0]}, "one objective.*minimize"),
        ({"fun": lambda x: x[0], "jit": False}, "one objective.*minimize"),
        ({"fun": lambda x: [x, x]}, "6 objectives.*at most 5"),
        ({"fun": lambda x: x[:2] + np.random.random(), "jit": False}, "other values at the same point"),
        ({"fun": lambda x: x[: 2 + (x[0] > 1)], "jit": False}, "objectives changed"),
        ({"maximize": [True]}, "one flag for each"),
        ({"maximize": {"c": True}}, "one flag for each"),
        ({"target": 0}, "does not take target"),
        ({"method": "paper"}, "one objective"),
        ({"noisy": True, "jit": False}, "does not take noisy"),
        ({"points": 0}, "points is 0"),
        ({"bounds": [(0, 1)] * 501}, "at most 500"),
    ],
)
def test_bad_input(options, said):
    with pytest.raises(ValueError, match=said):
        tabc.pareto(**{"fun": arc, "bounds": BOX} | options)


def knapsack(items, seed):
    rng = np.random.default_rng(seed)
    weights, profits = rng.integers(5, 40, items), rng.integers(5, 60, (2, items))
    reached = {(0, 0, 0)}
    for item in zip(weights.tolist(), *profits.tolist()):
        reached |= {own for old in reached if (own := tuple(map(sum, zip(old, item))))[0] <= weights.sum() // 2}
        states = np.array(list(reached))
        reached = set(map(tuple, states[fronts.moocore.is_nondominated(states, maximise=[False, True, True])].tolist()))
    best = fronts.moocore.filter_dominated(np.array(list(reached))[:, 1:], maximise=True)
    problem = tabc.Problem(
        lambda x: tabc.Values(profits @ x, weights @ x - weights.sum() // 2),
        [(0, 1)] * items,
        integrality=True,
        maximize=True,
    )
    return problem, sorted(best.tolist(), reverse=True)


@pytest.mark.parametrize("items, jit", [(14, True), (10, False), (25, True), pytest.param(20, False, marks=thorough)])
def test_a_knapsack_has_exactly_its_front(items, jit):
    problem, best = knapsack(items, items)
    front = tabc.pareto(problem, jit=jit)
    assert front.fun.tolist() == best and front.status == "converged" and np.isnan(front.rates).all()


def test_the_command_solves_a_file_with_several_objectives(tmp_path, capsys):
    (path := tmp_path / "two.py").write_text(
        "import tabcpso_jax as tabc\n"
        "problem = tabc.Problem(lambda x: {'a': x[0], 'b': 9 - x[0]}, [(0, 9)], integrality=True, jit=False)\n"
    )
    for _ in range(2):
        assert main(["solve", str(path), "--out", str(tmp_path / "out"), "--checkpoint", str(tmp_path / "c")]) == 0
        assert "A front of 10" in capsys.readouterr().out and len(tabc.load(tmp_path / "out")) == 10
    assert main(["solve", str(path), "--points", "4", "--json", "--plot", str(tmp_path / "a.png")]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == [[0], [3], [6], [9]]


def test_the_problems_are_pymoos():
    from pymoo.problems import get_problem

    for name in tabc.problems.names("fronts"):
        ours, theirs = tabc.problems.get(name), get_problem(fronts.short(name))
        x = np.random.default_rng(0).uniform(ours.lower, ours.upper, (20, ours.lower.size))
        assert np.array_equal([ours.lower, ours.upper], [theirs.xl, theirs.xu])
        for own, wanted in zip(zip(*map(ours.evaluate, x)), theirs.evaluate(x, return_values_of=["F", "G"])):
            np.testing.assert_allclose(own, wanted, rtol=1e-9, atol=1e-12, err_msg=name)


def test_a_default_call_with_an_equality_missing_bounds_and_three_objectives():
    front = tabc.pareto(lambda x: tabc.Values(x[:3], eq=(x - 50) @ (x - 50) - 4), [(None, None)] * 4, points=40)
    assert_a_front(front)
    assert len(front) == 40 and front.status == "converged" and np.abs(front.eq).max() < 1e-10
    assert front.fun.min(axis=0) == pytest.approx(48) and front.x[:, 3] == pytest.approx(50, abs=1e-4)
    inner = np.all(front.fun < 49.9, axis=1)
    assert front.rates[inner] == pytest.approx((50 - front.fun[inner]) / (50 - front.fun[inner, :1]), rel=1e-3)
    assert len(front.plot().axes) == 6


@thorough
@pytest.mark.parametrize("jit", [True, False])
def test_names_integers_catalogues_and_log_scales(jit):
    def model(v):
        return {"mass": v["n"] * v["t"] * v["m"]["rho"], "sag": 1 / (v["n"] * v["t"] ** 3 * v["m"]["e"])}, v["t"] ** 2

    metals = tabc.Choice({"name": ["al", "steel"], "rho": [2.7, 7.9], "e": [0.7, 2.1]})
    box = {"n": tabc.Integer(1, 4), "t": tabc.Real(0.5, 1, log=True), "m": metals}
    front = tabc.pareto(model, box, has_aux=True, jit=jit)
    assert front.fun[front.ends] == pytest.approx(np.array([[1.35, 8 / 0.7], [31.6, 1 / 8.4]]))
    assert front.x["m"]["name"][[0, -1]].tolist() == ["al", "steel"] and np.array_equal(front.aux, front.x["t"] ** 2)
    assert front.pick("sag").x == {"n": 4, "t": 1.0, "m": {"name": "steel", "rho": 7.9, "e": 2.1}}
    assert "x.m.name" in front.to_dataframe() and len(front) > 50


@thorough
@pytest.mark.parametrize("jit", [True, False])
def test_an_objective_without_limit_is_no_success(jit):
    front = tabc.pareto(lambda x: [-x[0], x[1]], [(0, None), (-1, 1)], jit=jit)
    assert front.status == "unbounded" and not front.success and "fun[0] still improves as x[0]" in front.message


@thorough
def test_five_objectives_and_thirty_runs():
    front = tabc.pareto(lambda x: ((x - np.eye(5)) ** 2).sum(axis=1), [(-2, 2)] * 5, runs=30)
    assert len(front) == 100 and front.x.sum(axis=1) == pytest.approx(1, abs=1e-5) and np.all(front.x > -1e-5)
    assert front.fun.min(axis=0) == pytest.approx(0, abs=1e-9) and len(front.seeds) == 30 and front.plot()


@thorough
def test_the_ends_are_found_over_many_decades_and_are_not_only_weakly_efficient():
    front = tabc.pareto(lambda v: [v["t"], 1 / v["t"]], {"t": tabc.Real(1e-4, 1e4, log=True)})
    assert front.x["t"][[0, -1]].tolist() == [1e-4, 1e4]
    front = tabc.pareto(lambda x: [x[0] ** 2, (x - 1) @ (x - 1)], [(-2, 2)] * 12, max_evals=8_000)
    assert front.fun[0] == pytest.approx([0, 1], abs=1e-6)


@thorough
def test_float32_and_a_model_with_a_loop():
    def model(x):
        return arc(jax.lax.fori_loop(0, 2, lambda _, own: own + x / 2, jnp.zeros_like(x)))

    front = solved(model, dtype="float32")
    assert_a_front(front)
    assert len(front) == 30 and np.hypot(*front.x.T[:2]) == pytest.approx(1, abs=1e-4)


@thorough
def test_a_model_that_changes_under_the_search_is_not_confirmed():
    shift = np.zeros(1)

    def model(x):
        return arc(x + shift)

    front = solved(model, callback=lambda so_far: so_far.nfev > 1000 and shift.fill(0.2))
    assert front.status == "unconfirmed" and not front.success


@thorough
def test_worker_processes_give_the_same_front():
    assert_same(*(solved(lambda x: x[:2] - x[1::-1] ** 2, jit=False, max_evals=400, workers=own) for own in (1, 2)))


@thorough
@pytest.mark.parametrize("name, most", [("MW1", 1.4), ("MW10", 3), ("MW11", 3), ("MW14", 25), ("tnk", 2.1), ("osy", 2)])
def test_fronts_in_pieces_and_behind_infeasible_ground(name, most, benchmarks):
    problem = tabc.problems.get(name)
    found = [tabc.pareto(problem, seed=seed, max_evals=60_000) for seed in range(3)]
    for front in found:
        assert_a_front(front, problem)
    assert np.median([fronts.distance(benchmarks / "fronts", name, front.fun) for front in found]) < 1e-3 * most


@thorough
def test_the_welded_beam_has_both_ends_and_meets_the_kkt_conditions():
    front = tabc.pareto(problem := tabc.problems.get("welded_beam_front"))
    assert len(front) == 100 and front.fun.min(axis=0) == pytest.approx([2.380957, 0.00043904], rel=1e-6)
    assert np.mean(fronts.kkt_residuals(problem, front.x) <= 1e-6) >= 0.98
    assert np.median(fronts.kkt_residuals(problem, (front.x + problem.upper) / 2)) > 1e-3
