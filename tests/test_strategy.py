"""What runs for each kind of model and call, and why. Nothing here compiles a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, bowl, chosen

import tabcpso_jax as tabc


def chain(n, link=jnp.square, **options):
    return tabc.Problem(lambda x: x @ x, [(0, 3)] * n, ineq=lambda x: link(jnp.diff(x)) - 1, **options)


def summed(n, fun=jnp.square, **options):
    return tabc.Problem(lambda x: fun(x - 1).sum(), [(0, 3)] * n, eq=lambda x: x.sum() - 7, **options)


@pytest.mark.parametrize(
    ("problem", "local", "lead", "why"),
    [
        (chain(30), "sqp", "multistart", "at most 30 variables"),
        (chain(31), "interior_point", "hopping", "many constraints"),
        (chain(31, jnp.abs), "sqp", "multistart", "kinks"),
        (summed(40), "sqp", "multistart", "few constraints"),
        (tabc.Problem(lambda x: jnp.sin(x).sum(), [(0, 3)] * 40), "lagrangian", "hopping", "few constraints"),
        (summed(161), "interior_point", "hopping", "smooth"),
        (summed(161, jnp.abs), "lagrangian", "hopping", "kinks"),
        (summed(16, integrality=True), "sqp", "multistart", "not relaxed, since there are at most 16"),
        (summed(17, integrality=True), "interior_point", "diving", "integers are relaxed"),
        (summed(17, lambda x: 1.0 * (x > 0), integrality=True), "sqp", "multistart", "more than arithmetic"),
        (chain(31, jit=False), "sqp", "multistart", "not traced"),
        (chain(161, jit=False), "lagrangian", "multistart", "over 160 variables"),
    ],
)
def test_the_models_structure_chooses_the_local_solver_and_its_starts(problem, local, lead, why):
    strategy = chosen(problem)[0]
    assert (strategy.method.local, strategy.method.moves[0].name) == (local, lead) and why in str(strategy)


@pytest.mark.parametrize(
    ("call", "engine"),
    [
        ({"max_evals": None, "runs": 30}, "stepwise"),
        ({"max_evals": 20_000, "runs": 30}, "stepwise"),
        ({"max_evals": 40_000, "runs": 70}, "fused"),
        ({"max_evals": 50_000, "runs": 1}, "fused"),
        ({"max_evals": None, "runs": 1000}, "fused"),
        ({"method": tabc.Paper(), "runs": 1}, "fused"),
        ({"platform": "gpu", "runs": 1}, "fused"),
        ({"runs": None}, "fused"),
    ],
    ids=str,
)
def test_counts_choose_the_engine(call, engine):
    strategy = chosen(bowl(), **call)[0]
    assert strategy.engine == engine and (strategy.task.m > 1) == (engine == "stepwise")
    assert (strategy.fused_from < np.inf) == (engine == "stepwise" and call["max_evals"] is None)


def test_a_model_with_a_long_loop_stays_stepwise():
    def body(total):
        for _ in range(60):
            total = jnp.sin(total) + total
        return total

    problem = tabc.Problem(lambda x: jax.lax.while_loop(lambda total: total < 3, body, x[0]), [(1, 2)])
    strategy = chosen(problem, max_evals=None, runs=1000)[0]
    assert (strategy.engine, strategy.in_turn, strategy.fused_from) == ("stepwise", True, np.inf)


@pytest.mark.parametrize("method", [tabc.Paper(), tabc.Hybrid(polish=False)], ids=str)
def test_a_method_without_derivatives_gets_nothing_that_needs_them(method):
    strategy = chosen(summed(40, jnp.abs, integrality=np.arange(40) < 20), method, platform="gpu")[0]
    task = strategy.task
    assert [strategy.method.local, task.structure, task.kinked, task.lanes] == [None] * 4
    assert not strategy.method.moves[1:] and not strategy.note and "local solver" not in str(strategy)


def test_a_finish_is_one_search_within_its_own_budget():
    strategy = chosen(chain(31), max_evals=None, platform="gpu", finishing=True)[0]
    assert (strategy.method.moves[0].name, strategy.task.lanes, strategy.task.budget) == ("finish", None, 200_000)
    assert chosen(chain(31), max_evals=None)[0].task.budget > 200_000


@pytest.mark.parametrize(("jit", "words"), [(True, "compiled apart"), (False, "called from Python")])
def test_a_result_says_what_ran(jit, words):
    said = tabc.minimize(bowl(jit=jit), max_evals=300).strategy
    assert "The local solver is SQP, since" in said and words in said


def test_only_the_strategy_asks_which_method_the_user_named():
    asking = [
        path.name
        for path in (ROOT / "tabcpso_jax").rglob("*.py")
        for line in path.read_text("utf-8").splitlines()
        if "isinstance(" in line and ("Hybrid" in line or "Paper" in line)
    ]
    assert set(asking) == {"strategy.py", "options.py"}  # The second only checks the argument's type.
