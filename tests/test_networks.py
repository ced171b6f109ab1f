"""Large sparse models with no band: the factorisation, the interior-point method, and the call."""

import json
import runpy
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from nl_files import FREE, content, read
from scipy import sparse
from support import assert_same

import tabcpso_jax as tabc
from tabcpso_jax.core.algebra.hessian import Hessian
from tabcpso_jax.core.opening import interior_point, newton
from tabcpso_jax.core.opening.model import Model


def test_a_newton_system_is_solved_and_its_pivots_show_curvature_on_the_null_space():
    rng, n, m = np.random.default_rng(0), 12, 5
    for shift in np.linspace(-1, 5, 13):
        upper, rows = np.triu(rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.3)), rng.normal(size=(m, n))
        system = newton.System(n, m, np.nonzero(upper), np.nonzero(rows))
        positive = system.factorised(upper[upper != 0], rows.ravel(), np.full(n, shift), np.zeros(m), 1e-9)
        hessian, basis = upper + np.triu(upper, 1).T + shift * np.eye(n), np.linalg.svd(rows)[2][m:]
        assert positive == (np.linalg.eigvalsh(basis @ hessian @ basis.T)[0] > 0)
        found, _ = system.solved(right := rng.normal(size=n + m))
        assert np.block([[hessian, rows.T], [rows, np.zeros((m, m))]]) @ found == pytest.approx(right, abs=1e-8)


CIRCLE = "o0 o77 v0 o77 v1"
SEARCHES = {
    "on a circle": (content("o0 v0 v1", [(CIRCLE, "4 2")]), [3, 1], [-1, -1]),
    "with a row twice": (content("o0 v0 v1", [(CIRCLE, "4 2")] * 2), [3, 1], [-1, -1]),
    "off a saddle": (content("o2 v0 v1", [(CIRCLE, "1 2")]), [0.1, -0.01], [1, -1]),
    "in small units": (content("o2 n1e-7 " + CIRCLE, [("o2 n1e-5 o0 v0 v1", "2 2e-5")]), [5, 0], [1, 1]),
    "past points with no value": (content("o1 o0 v0 o77 v1 o43 v0"), [9, 1], [1, 0]),
    "with a fixed variable": (content(CIRCLE, [("o2 v0 v1", "2 6")], [FREE, "4 2"]), [9, 2], [3, 2]),
    # Wächter and Biegler (2000) show that Newton's steps alone never reach the feasible set from here.
    "by restoring": (
        content("v0", [("o1 o77 v0 v1", "4 1"), ("o1 v0 v2", "4 0.5")], [FREE, "2 0", "2 0"]),
        [-2, 1, 1],
        [1, 0, 0.5],
    ),
}


def searched(problem, start):
    graph, n = problem._spec.fun.graph, len(start)
    second, m, no = Hessian(graph), graph.rows.shape[0] - 1, np.zeros(n, bool)
    low, (rows, columns) = np.where(np.arange(m) < len(problem._spec.fun.names[0]), -np.inf, 0), graph.places
    model = Model(graph, problem.lower, problem.upper, no, no, low, np.zeros(m), np.zeros(m), n, second_order=second)
    system = newton.System(n, m, second.hessian_places, (rows[rows > 0] - 1, columns[rows > 0]))
    with np.errstate(all="ignore"):
        x, _, converged = interior_point.descended(
            model, system, 1.0 * np.array(start), np.ones(m, bool), 0.1, 200, False
        )
    return x, converged, model.meter


@pytest.mark.parametrize("name", SEARCHES)
def test_the_interior_point_method_converges(name, tmp_path):
    data, start, answer = SEARCHES[name]
    x, converged, _ = searched(read(tmp_path, data), start)
    assert converged and x == pytest.approx(answer, abs=1e-6)


def test_it_gives_up_where_the_violation_is_least(tmp_path):
    x, converged, meter = searched(read(tmp_path, content("v0", [(CIRCLE, "4 -1")])), [3, 1])
    assert not converged and np.abs(x).max() < 0.1 and meter.jacobians < 200


def flows(n, branch=False):
    """Potentials on a tree with some further edges, whose sources are made from a known answer."""
    rng = np.random.default_rng(0)
    ends = np.c_[[np.arange(1, n), rng.integers(np.arange(1, n))], rng.integers(n, size=(2, n // 20))]
    incidence = sparse.coo_array(
        (np.repeat([1.0, -1], ends.shape[1]), (ends.ravel(), np.tile(np.arange(ends.shape[1]), 2)))
    )
    wanted = rng.uniform(-0.3, 0.3, n)
    sources = incidence @ np.sin(wanted[ends[0]] - wanted[ends[1]])

    def model(x):
        flow = jnp.sin(x[ends[0]] - x[ends[1]])
        flow = jnp.where(flow > 2, 0.0, flow) if branch else flow
        balance = jnp.zeros(n).at[ends[0]].add(flow).at[ends[1]].add(-flow) - sources
        return tabc.Values(-((x[0] - wanted[0] - 2) ** 2), eq=balance[1:])

    shift = 0.7 - wanted.max()
    return tabc.Problem(model, [(-0.7, 0.7)] * n, maximize=True), wanted + shift, 2 * (2 - shift)


@pytest.mark.parametrize("branch", [False, True], ids=["written out", "coloured"])
def test_a_network_is_solved_with_no_array_of_variables_by_constraints(branch):
    problem, x, price = flows(n := 2500, branch)
    tracemalloc.start()
    result = tabc.minimize(problem, runs=2)
    found, most = result.sensitivity, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "converged" and result.x == pytest.approx(x, abs=1e-7) and most < 8 * n * n
    assert "sparse interior-point" in result.strategy and "took over" not in result.strategy
    assert found.defined and found.upper.sum() == pytest.approx(price) and np.abs(result.eq).max() < 1e-12


def test_a_networks_search_resumes_as_if_it_had_not_stopped(tmp_path):
    problem = flows(500)[0]
    tabc.minimize(problem, runs=2, checkpoint=tmp_path / "c.npz", callback=lambda _: True)
    assert_same(*(tabc.minimize(problem, runs=2, checkpoint=path) for path in (tmp_path / "c.npz", None)))


def test_a_large_linear_model_is_proved_even_with_a_budget():
    n, rng = 2100, np.random.default_rng(0)
    pairs, cost = rng.integers(n, size=(2, 3 * n)), rng.uniform(1, 2, n)
    result = tabc.minimize(lambda x: cost @ x, [(0, 1)] * n, ineq=lambda x: 1 - x[pairs].sum(0), max_evals=10**5)
    assert result.proven and result.fun < cost.sum() / 2


def network(benchmarks, name):
    power = runpy.run_path(str(benchmarks / "power.py"))
    bounds, evaluate, x0 = power["model"]((benchmarks / "power" / f"case{name}.m").read_text())
    return tabc.Problem(lambda x: tabc.Values(*evaluate(x)), bounds, x0=x0), power["COST"][name]


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "budget"), [("300_ieee", None), ("1354_pegase", 450_000)])
def test_a_power_network(name, budget, benchmarks):
    problem, cost = network(benchmarks, name)
    result = tabc.minimize(problem, runs=1, max_evals=budget)
    assert result.success and result.fun == pytest.approx(cost, rel=1e-4) and result.sensitivity.defined
    assert result.status == ("max_evals" if budget else "converged") and result.runs.evals[0] <= (budget or np.inf)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["yao", "cbratu2d", "lch", "optcdeg3"])
def test_a_large_model_of_cute(name, benchmarks):
    best = json.loads((benchmarks / "cute" / "references.json").read_text())[name]["best"]
    result = tabc.minimize(tabc.read_nl(benchmarks / "cute" / f"{name}.nl"), runs=2)
    assert result.success and result.fun == pytest.approx(best, rel=1e-4, abs=1e-4)
