"""The wide schedule, run on the CPU, and the other forms that an accelerator gets."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, bowl, bowl_model, chosen
from test_large_models import least, rings

import tabcpso_jax as tabc
from tabcpso_jax.core import arrays
from tabcpso_jax.runtime import batches, compiled, engines, machine, programs, regrouping
from tabcpso_jax.runtime.strategy import choose
from tabcpso_jax.runtime.task import first_states

WIDE = tabc.Hybrid(wide=True)
GPU = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60 * 2**30})


def waves_model(x, centre, ripple, hole):
    """With a `ripple` it has many local optima. Its best is `centre`, on both constraints. It fails below a `hole`."""
    away = x - centre
    fun = (away**2).sum() + ripple * (1 - jnp.cos(9 * away)).sum() - away[0] + 0 * jnp.log(x[2] - hole)
    return tabc.Values(fun, away[0] + away[1] ** 2, away[1] - jnp.sin(away[2]))


def waves(ripple=0.0, hole=-9.0):
    return tabc.Problem(waves_model, [(-3, 3)] * 3, args=(np.array([0.7, -1.1, 1.9]), ripple, hole), eq_tol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("problem", [waves(), waves(1.0), waves(hole=1.0)], ids=["one basin", "many", "failing"])
def test_a_default_call_finds_the_optimum_and_stops(problem):
    result = tabc.minimize(problem, method=WIDE, runs=6)
    assert result.diagnostics["lanes"] == 32 and set(result.runs.status) == {"converged"} and result.agreement == 6
    assert result.runs.feasible.all() and result.runs.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("budget", [1, 2, 4, 5, 37, 150, 2_001, 9_999, 70_001])
def test_a_budget_is_spent_to_the_last_evaluation(budget):
    result = tabc.minimize(waves(1.0), method=WIDE, runs=3, seed=budget, max_evals=budget)
    assert set(result.runs.evals) == {budget} and result.nfev + 3 * result.njev == 3 * budget
    assert (result.njev > 0) == (budget > 3)


def test_a_small_budget_goes_to_a_search_that_can_end():
    assert tabc.minimize(waves(), method=WIDE, runs=6, max_evals=150).runs.fun == pytest.approx(0, abs=1e-6)


def test_a_run_ends_at_its_target_and_owes_nothing_to_the_others():
    all_six = tabc.minimize(waves(1.0), method=WIDE, runs=6, target=1e-3).runs
    alone = tabc.minimize(waves(1.0), method=WIDE, runs=1, seed=4, target=1e-3).runs
    assert set(all_six.status) == {"target"} and np.all(all_six.fun <= 1e-3) and all_six.feasible.all()
    assert (alone.x[0].tobytes(), alone.evals[0]) == (all_six.x[4].tobytes(), all_six.evals[4])


def test_a_checkpoint_resumes_to_the_bit_in_the_middle_of_the_lanes_searches(tmp_path):
    options = {"method": WIDE, "runs": 2, "max_evals": 20_000}
    early = tabc.minimize(waves(1.0), checkpoint=tmp_path / "saved", callback=lambda _: True, **options)
    assert early.njev > 0 and not early.diagnostics["generations"].any()
    assert_same(
        tabc.minimize(waves(1.0), checkpoint=tmp_path / "saved", **options), tabc.minimize(waves(1.0), **options)
    )


@pytest.mark.parametrize("platforms", [("gpu", "cpu"), ("cpu", "gpu")])
def test_a_checkpoint_goes_on_where_the_schedule_is_the_other(platforms, tmp_path, monkeypatch, no_opening):
    found = []
    for platform, callback in zip(platforms, (lambda _: True, None)):
        monkeypatch.setattr(compiled, "choose", lambda *given, on=platform: choose(*given[:3], on, *given[4:]))
        found.append(tabc.minimize(waves(), runs=2, checkpoint=tmp_path / "saved", callback=callback))
        assert (found[-1].diagnostics["lanes"] > 1) == (platform == "gpu")
    assert found[0].status == "callback" and found[1].runs.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.thorough
def test_a_large_models_walk_has_lanes_too():
    result = tabc.minimize(rings(), method=WIDE, runs=2)
    assert result.diagnostics["lanes"] == 16 and result.diagnostics["structure"]["solver"] == "interior_point"
    assert result.status == "converged" and result.runs.fun == pytest.approx(least(), rel=1e-5)
    assert set(tabc.minimize(rings(), method=WIDE, runs=2, max_evals=70_001).runs.evals) == {70_001}


@pytest.mark.thorough
def test_solve_has_lanes_under_vmap(x64):
    def solved(key, budget):
        return tabc.solve(waves(1.0), key, method=WIDE, max_evals=budget)

    found = jax.jit(jax.vmap(solved))(jax.random.split(jax.random.key(0), 2), jnp.array([9_000, 20_001]))
    assert found.evals.tolist() == [9_000, 20_001] and np.asarray(found.fun) == pytest.approx(0, abs=1e-8)


def test_lanes_follow_the_device_unless_they_are_chosen():
    def has_lanes(method, platform, problem=None):
        return chosen(problem or bowl(), method, platform=platform)[0].task.lanes is not None

    for wide, expected in [(None, [False, True, True]), (True, [True] * 3), (False, [False] * 3)]:
        assert [has_lanes(tabc.Hybrid(wide=wide), platform) for platform in ("cpu", "gpu", "tpu")] == expected
    counted = tabc.Problem(lambda x: x @ x, [(0, 3)] * 12, eq=lambda x: x.sum() - 7, integrality=True)
    assert not has_lanes(tabc.Paper(), "gpu") and not has_lanes(tabc.Hybrid(polish=False), "gpu")
    assert not has_lanes(WIDE, "gpu", counted)
    assert tabc.minimize(bowl(jit=False), method=WIDE, max_evals=200).fun == pytest.approx(4.5)
    with pytest.raises(TypeError, match="wide is 'yes'; give True, False or None"):
        tabc.Hybrid(wide="yes")


def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())


@pytest.mark.parametrize("accelerator", [False, True])
def test_both_forms_of_the_shared_operations(accelerator, monkeypatch):
    if accelerator:
        as_on_an_accelerator(monkeypatch)
    first, second = np.random.default_rng(0).choice([0, 1, 2, np.inf], (2, 200, 4))
    places = np.array([np.lexsort(keys)[0] for keys in zip(second, first)])
    expected = first[np.arange(200), places], second[np.arange(200), places], places
    np.testing.assert_equal(jax.device_get(jax.jit(lambda *keys: arrays.least_pair(*keys))(first, second)), expected)
    np.testing.assert_equal(np.asarray(arrays.running_count(first == 0)), np.cumsum(first == 0, axis=1))


def test_the_papers_method_in_an_accelerators_forms_and_blocks_makes_the_same_run(monkeypatch):
    def run():
        return tabc.minimize(bowl(), method="paper", runs=3, max_evals=2_350)

    expected, table = run(), engines.table
    as_on_an_accelerator(monkeypatch)
    monkeypatch.setattr(programs, "remembered", lambda _, make_fn: make_fn())
    monkeypatch.setattr(engines, "table", lambda *given: (rows.extend(made := table(*given[:3], True)), made)[1])
    rows = []
    found = run()
    assert len(rows) == 10 and set(found.runs.evals) == {2_350}
    assert found.runs.x == pytest.approx(expected.runs.x, abs=1e-9)
    for name in ("arc_p", "arc_s"):
        assert found.diagnostics[name]["fun"] == pytest.approx(expected.diagnostics[name]["fun"], abs=1e-8)


def test_only_a_cpu_gets_barriers():
    exported = {name: jax.export.export(jax.jit(arrays.barrier), platforms=[name])(1.0) for name in ("cpu", "cuda")}
    assert ["optimization_barrier" in each.mlir_module() for each in exported.values()] == [True, False]


def test_a_few_widths_serve_all_sizes_on_an_accelerator():
    strategy = chosen(bowl(), platform="gpu")[0]
    method, task = strategy.method, strategy.task
    widths = {runs: machine.width(method, task, runs, (GPU,), True, True) for runs in range(1, 20_000, 7)}
    assert set(widths.values()) == {32, 64, 128, 256, 512, 1024, 2048}
    assert all(width >= runs or width == 2048 for runs, width in widths.items())
    assert machine.width(method, task, 1000, (GPU,) * 4, True, True) == 256
    assert machine.width(method, task, 1, (GPU,), False, True) == 1  # A costly model is not padded.
    assert len(first_states(method, task, [0]).lanes.wants[0]) == 32


def test_runs_that_move_to_the_places_of_finished_ones_give_the_same_answers(monkeypatch):
    def swept():
        problem, cases = tabc.Problem(bowl_model, [(-3, 3)] * 2), np.array([0.5, 0.7, 0.1, 0.51, 0.3, 0.52, 0.4])
        found = tabc.sweep(problem, (cases,), method="paper", runs=3, max_evals=6_000, target=1e-3)
        return np.array([[*one.runs.evals, *one.runs.fun] for one in found])

    def watched(*given):
        moves.append(made := dissolved(*given))
        return made

    expected, dissolved, moves = swept(), regrouping.dissolved, []
    monkeypatch.setattr(regrouping, "dissolved", watched)
    monkeypatch.setattr(machine, "regroups", lambda _: True)
    monkeypatch.setattr(batches, "CALL_SECONDS", 0)
    assert swept() == pytest.approx(expected, rel=1e-9) and len(set(expected[:, 0])) > 2
    assert sum(map(bool, moves)) >= 2
