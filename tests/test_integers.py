"""Mixed-integer models as people write them, and choices that hide in real variables."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, chosen

import tabcpso_jax as tabc

pytestmark = pytest.mark.usefixtures("no_opening")  # These are of the compiled search.

UNITS = 20
FIXED, BEND = np.random.default_rng(1).uniform([[20], [0.5]], [[60], [2]], (2, UNITS))
SWITCHES = {"output": tabc.Real(0, None, shape=UNITS), "on": tabc.Integer(0, 1, shape=UNITS)}


def plant(v, demand, count=4):
    """So many units are on, and share the demand."""
    cost = (FIXED * v["on"] + BEND * v["output"] ** 2).sum()
    return tabc.Values(cost, v["output"] - 100 * v["on"], [v["output"].sum() - demand, v["on"].sum() - count])


def least_cost(demand):
    chosen = np.array(list(itertools.combinations(range(UNITS), 4)))
    return np.min(FIXED[chosen].sum(1) + demand**2 / (1 / BEND[chosen]).sum(1))


def task_of(fun, bounds, dtype=float, **options):
    return chosen(tabc.Problem(fun, bounds, **options), dtype=dtype)[0].task


def shown(n):
    jax.debug.callback(lambda _: None, n)
    return n


@pytest.mark.parametrize(
    ("use_fn", "harmless"),
    [
        (lambda n: n**2 / 3 + jnp.exp(n), True),
        (lambda n: jax.lax.scan(lambda total, _: (total * n, None), 1.0 * n, length=3)[0], True),
        (lambda n: jnp.arange(5.0)[n.astype(int)], False),
        (lambda n: jnp.where(n == 1, 2.0, 3.0), False),
        (lambda n: n % 2, False),
        (lambda n: n // 2, False),
        (lambda n: jnp.round(n), False),
        (lambda n: jax.lax.while_loop(lambda left: left != 0, lambda left: left - 1, n), False),
        (lambda n: jax.lax.scan(lambda total, _: (total + n.astype(int), None), 0.0, length=3)[0], False),
        (lambda n: jax.pure_callback(np.square, n, n, vmap_method="sequential"), False),
        (shown, False),
        (lambda n: jax.debug.print("{}", n) or n, False),
        (lambda n: jnp.abs(n - 2), True),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_an_integer_is_relaxed_only_if_it_is_used_in_arithmetic_alone(use_fn, harmless, named):
    def model(x):
        n, rest = (x["n"], x["rest"]) if named else (x[0], x[1:])
        return tabc.Values(use_fn(n) + (rest**2).sum(), rest.sum() + n - 9)

    if named:
        found = task_of(model, {"n": tabc.Integer(0, 4), "rest": tabc.Integer(0, 4, shape=39)})
    else:
        found = task_of(model, [(0, 4)] * 40, integrality=True)
    assert found.always_whole[0] != harmless and (not found.relaxes or not found.always_whole[1:].any())


def test_a_variable_that_indexes_stays_whole_beside_those_that_are_relaxed():
    def model(v):
        return tabc.Values(jnp.arange(3.0)[v["kind"]] + (v["n"] ** 2).sum() + v["steel"]["cost"], v["n"].sum() - 9)

    steel = tabc.Choice({"cost": [3, 1, 2]})
    found = task_of(model, {"kind": tabc.Integer(0, 2), "steel": steel, "n": tabc.Integer(0, 4, shape=20)})
    assert found.always_whole.tolist() == [True, True] + [False] * 20


@pytest.mark.parametrize(
    "options", [[0, 1], [2, 4, 6, 8], [1, 10, 100, 1000], [-3, 0, 0.5, 9], [0.2, 0.21, 5, 5.1, 40]]
)
def test_a_relaxed_choice_passes_through_its_options(options, x64):
    space = tabc.Problem(lambda v: v["size"], {"size": tabc.Choice(options)})._spec.space.relaxed(["size"])
    sizes = space.to_model(jnp.arange(0, len(options) - 0.9, 0.25)[:, None])["size"]
    np.testing.assert_allclose(sizes[::4], options, rtol=1e-12, atol=1e-12)
    assert min(options) <= 0 or np.all(sizes > 0)


@pytest.mark.thorough
@pytest.mark.parametrize("jit", [True, False])
def test_a_result_says_why_its_integers_were_not_relaxed(jit):
    def kinked(v):
        return plant(v, 30)._replace(fun=abs(v["output"][0] - 5))

    result = tabc.minimize(kinked, SWITCHES, max_evals=5, jit=jit, method="hybrid" if jit else "paper", runs=1)
    found = result.diagnostics["structure"]
    assert found["relaxed_integers"] == 0 and ("output[0] reaches a kink" if jit else "traced") in found["not_relaxed"]


def test_a_large_model_may_print():
    assert task_of(lambda x: shown(x @ x), [(-1, 1)] * 40).structure is not None


@pytest.mark.thorough
def test_switches_with_a_count_and_no_upper_bounds():
    result = tabc.minimize(plant, SWITCHES, args=(30.0,), runs=6)
    assert result.runs.feasible.all() and result.runs.fun == pytest.approx(least_cost(30), rel=1e-6)
    assert result.x["on"].dtype.kind == "i" and np.array_equal(result.x["output"] > 0, result.x["on"] == 1)
    assert result.diagnostics["structure"]["relaxed_integers"] == UNITS and result.status == "converged"


@pytest.mark.thorough
@pytest.mark.parametrize("budget", [1, 40, 90, 200, 700, 1500])
def test_a_search_that_ends_inside_a_relaxation_returns_whole_values(budget):
    runs = tabc.minimize(plant, SWITCHES, args=(30.0,), runs=4, max_evals=budget).runs
    assert np.all(runs.evals == budget)
    for i in range(4):
        assert runs.fun[i] == pytest.approx(plant({name: x[i] for name, x in runs.x.items()}, 30).fun, rel=1e-12)


@pytest.mark.thorough
def test_rows_that_no_assignment_meets_end_in_a_plain_answer():
    result = tabc.minimize(plant, SWITCHES, args=(401.0,), runs=1)
    assert not result.feasible and result.status == "converged"


def test_a_checkpoint_of_a_relaxed_search_resumes_to_the_bit(tmp_path):
    options, calls = {"args": (30.0,), "runs": 2, "max_evals": 30_000}, itertools.count()
    path = tmp_path / "search"
    cut = tabc.minimize(plant, SWITCHES, checkpoint=path, callback=lambda _: next(calls) == 8, **options)
    assert 0 < cut.nfev < 30_000
    assert_same(tabc.minimize(plant, SWITCHES, checkpoint=path, **options), tabc.minimize(plant, SWITCHES, **options))


@pytest.mark.thorough
def test_without_tracing_no_local_search_is_spent_on_a_broken_count():
    seen = []

    def model(v):
        seen.append(v)
        return plant(v, 30)

    result = tabc.minimize(model, SWITCHES | {"output": tabc.Real(0, 100, shape=UNITS)}, jit=False, max_evals=6000)
    assert result.success and result.fun < 1.03 * least_cost(30) and len(seen) == 6000
    # The points of a Jacobian differ from one to the next in two real variables, by a hair.
    steps = np.abs(np.diff([v["output"] for v in seen], axis=0)).max(axis=1)
    assert result.sensitivity.eq[0] == pytest.approx(-60 / (result.x["on"] / BEND).sum(), rel=1e-4)
    counts = [seen[i]["on"].sum() for i in np.flatnonzero((steps > 0) & (steps < 1e-5))]
    assert len(counts) > 1000 and set(counts) == {4}


def test_only_a_model_with_kinks_in_single_variables_is_scanned():
    def kinked(fun):
        return task_of(fun, [(0, 1)] * 5, eq=lambda x: x.sum() - 2).kinked

    assert kinked(lambda x: jnp.abs(jnp.sin(9 * x[1:])).sum() + x[0]).tolist() == [False] + [True] * 4
    for fun in (lambda x: jnp.sin(9 * x).sum(), lambda x: jnp.abs(jnp.diff(x)).sum(), jnp.max):
        assert kinked(fun) is None


@pytest.mark.thorough
def test_the_runs_of_a_sweep_have_rows_of_their_own():
    demands = np.array([5.0, 30, 200])
    results = tabc.sweep(tabc.Problem(plant, SWITCHES), (demands,), runs=2)
    assert [result.fun for result in results] == pytest.approx(list(map(least_cost, demands)), rel=1e-6)


@pytest.mark.thorough
def test_solve_under_vmap_in_float32():
    choice = SWITCHES | {"on": tabc.Choice([0, 1], shape=UNITS)}
    problem, demands = tabc.Problem(plant, choice, args=(1.0,), eq_tol=1e-3), np.array([5, 30, 100], np.float32)
    found = jax.vmap(lambda demand: tabc.solve(problem, jax.random.key(0), args=(demand,), max_evals=30_000))(demands)
    assert found.feasible.all() and found.fun == pytest.approx(np.array(list(map(least_cost, demands))), rel=1e-3)


@pytest.mark.thorough
def test_a_model_with_a_callback_is_solved_on_whole_values_alone():
    seen = []

    def model(x):
        jax.debug.callback(lambda on: seen.append(np.array(on)), x[UNITS:])
        return plant({"output": x[:UNITS], "on": x[UNITS:]}, 30)

    bounds = [(0, 100)] * UNITS + [(0, 1)] * UNITS
    result = tabc.minimize(model, bounds, integrality=np.arange(2 * UNITS) >= UNITS, runs=1, max_evals=80_000)
    assert result.success and result.fun < 1.01 * least_cost(30) and len(seen) > 1000 and np.isin(seen, (0, 1)).all()


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [6, 12, 26], ids=["plain", "a corner beside a bound", "a near tie"])
def test_valve_points(seed):
    from experiments.support.made import dispatch

    problem, best = dispatch(seed)
    assert tabc.minimize(problem, runs=10, max_evals=30_000).runs.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("crowded", [False, True])
def test_a_few_whole_integers_are_searched_among_many_real_variables(crowded):
    sizes, ideal = np.array([0, 1, 2.1, 3.3, 4]), np.random.default_rng(0).uniform(0, 4, 200)

    def model(v):
        chosen, x = jnp.asarray(sizes)[v["k"]], v["x"]
        slack = [x[:60] ** 2 + x[1:61] + chosen[np.arange(60) % 6] - 30] if crowded else []
        return tabc.Values(((jnp.append(chosen, x) - ideal) ** 2).sum(), [x.sum() - ideal[6:].sum() + 1, *slack])

    result = tabc.minimize(model, {"k": tabc.Integer(0, 4, 6), "x": tabc.Real(0, 4, 194)}, runs=4, max_evals=200_000)
    np.testing.assert_allclose(result.runs.fun, ((sizes[:, None] - ideal[:6]) ** 2).min(0).sum() + 1 / 194, atol=0.01)
