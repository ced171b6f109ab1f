"""A quick, seeded part of what experiments/benchmarks/reliability.py measures in full."""

import numpy as np
import pytest

import tabcpso_jax as tabc
from experiments.paper import readings
from experiments.support import made
from tabcpso_jax.bench import rules

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize(
    ("name", "most"), [("g02", 55_000), ("g17", 2_000), ("g22", 10_000), ("batch_plant", 20_000), ("C15", 60_000)]
)
def test_hard_problems(name, most):
    problem = tabc.problems.get(name, generated=True)
    result = tabc.minimize(problem, runs=10, max_evals=problem.budget, target=rules.goal(problem.suite, problem.f_best))
    # A rare run fails on g02, and which one depends on the machine's last bits.
    assert np.sum(result.runs.status == "target") >= (9 if name == "g02" else 10) and result.runs.evals.mean() < most
    assert ("not official" in result.message) == (name == "C15")


@pytest.mark.parametrize("name", ["g10", "g21"])
def test_shuffling_mirroring_and_rescaling_change_nothing(name):
    problem = tabc.problems.get(name)
    for seed in range(6):
        disguise, factor = made.disguised(problem, seed)
        result = tabc.minimize(disguise, runs=10, max_evals=100_000, target=factor * (problem.f_best + 1e-4))
        assert set(result.runs.status) == {"target"} and result.runs.evals.mean() < 600


@pytest.mark.parametrize("name", ["g21", "g24"])
def test_runs_refined_to_the_last_bit_stay_feasible_where_terms_cancel(name):
    problem = tabc.problems.get(name)
    runs = tabc.minimize(problem, runs=15, max_evals=100_000).runs
    assert runs.feasible.all() and runs.fun.max() <= problem.f_best + 1e-4
    assert all(max(np.ravel(problem._spec.fun(x.astype(np.longdouble)).ineq)) <= 0 for x in runs.x)


def test_the_papers_method_follows_curved_equalities():
    runs = tabc.minimize(problem := tabc.problems.get("g05"), method="paper", runs=10).runs
    assert runs.feasible.all() and np.sum(runs.fun <= problem.f_best + 1e-4) >= 8 and set(runs.evals) == {100_000}


def test_a_swarm_that_has_gathered_to_the_last_bit_keeps_a_margin():
    runs = tabc.minimize(problem := tabc.problems.get("g09"), method="paper", max_evals=200_000).runs
    assert runs.feasible.all() and runs.fun.max() <= problem.f_best + 1e-4


def test_a_swarm_of_30_variables_does_not_stall_in_a_subspace():
    assert (
        tabc.minimize(lambda x: x @ x, [(-50, 100)] * 30, method="paper", runs=5, max_evals=300_000).runs.fun.max() < 1
    )


def test_the_search_of_readings_tells_the_shipped_one_from_a_textbook_swarm():
    shipped, textbook = (readings.shortfalls(own, ["g05"], 0)[0] for own in (readings.SHIPPED, readings.PLAIN))
    assert shipped <= 0 < textbook


def test_valve_point_dispatch():
    problem, best = made.dispatch(1)
    runs = tabc.minimize(problem, runs=10, max_evals=100_000).runs
    assert runs.feasible.all() and np.sum(runs.fun <= best * (1 + 1e-6)) > 5 and runs.fun.min() >= best * (1 - 1e-8)


def test_the_polish_follows_kinks_to_the_optimum():
    missed = 0
    for seed in range(3):
        problem, best = made.minimax(seed)
        runs = tabc.minimize(problem, runs=10, max_evals=30_000, target=best + 1e-6).runs
        assert runs.feasible.all() and runs.fun.min() >= best - 1e-6 and np.median(runs.evals) < 6_000
        missed += np.sum(runs.status != "target")
    # About one run in a thousand stalls, and which one depends on the machine's last bits.
    assert missed <= 1


def test_a_polish_that_cannot_reach_feasibility_leaves_the_budget_to_others():
    problem = tabc.problems.get("C18", 30, generated=True)  # Its equality has local minima far from 0.
    runs = tabc.minimize(problem, runs=5, max_evals=200_000, target=np.inf).runs
    assert runs.feasible.all()


def test_500_variables(no_opening):
    problem, best = made.large()
    result = tabc.minimize(problem, runs=4, target=best + 1e-6)
    assert set(result.runs.status) == {"target"} and result.fun >= best - 1e-9


def test_a_default_call_finds_the_distinct_optima():
    result = tabc.minimize(
        lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 0.5) ** 2, [(-2, 2)] * 2, ineq=lambda x: [x[1], 2 * x[1]]
    )
    assert sorted(round(optimum.x[0], 4) for optimum in result.optima) == [-1, 1]
    assert sum(optimum.count for optimum in result.optima) == 30 and "optima" in str(result)
    found = result.sensitivity
    assert (
        found.defined and not found.unique and found.ineq @ [1, 2] == pytest.approx(1) and "not unique" in str(result)
    )
