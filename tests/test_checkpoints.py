"""Stored searches of every version go on. The samples were written by their version's release: never remake them."""

import pickle
import shutil

import numpy as np
import pytest
from support import ROOT, assert_same, bowl, first_state, output, python

import tabcpso_jax as tabc
from tabcpso_jax.api.arguments import prepare
from tabcpso_jax.io import storage
from tabcpso_jax.legacy import searches
from tabcpso_jax.runtime import snapshot
from tabcpso_jax.runtime.host.loop import HostLoop
from tabcpso_jax.runtime.task import first_states

SAMPLES = ROOT / "tests" / "samples"
KINDS = pytest.mark.parametrize(
    ("name", "options"), [("hybrid", {}), ("paper", {"method": "paper"}), ("numpy", {"jit": False})]
)


def tell(search, x):
    search.tell(((x - 2) ** 2).sum(axis=1), x.sum(axis=1) - 1)


def finished(search):
    while not search.done:
        tell(search, search.ask())
    return search.result()


@KINDS
@pytest.mark.parametrize("version", [1, 2, 3])
def test_released_checkpoints_resume_with_all_that_they_held(name, options, version, tmp_path):
    path = shutil.copy(SAMPLES / f"checkpoint-v{version}-{name}.npz", tmp_path)
    before, seen = tabc.load(path), []
    saved = searches.upgraded(storage.read(path)[0]["checkpoint"]["search"], version, bowl()._spec, np.zeros((0, 2)))
    stored = (saved["parts"][-1] if "parts" in saved else saved)["runs"]["lasting"]
    known = snapshot.by_name(HostLoop(*prepare(bowl(), None, options)).state)
    unread = {"incumbent.bands.most"} | ({"swarm.x", "swarm.velocity"} if name != "paper" else set())
    assert {name for name in stored if not name.startswith("local.")} - unread <= known.keys()

    after = tabc.minimize(bowl(), runs=1, max_evals=5000, checkpoint=path, callback=seen.append, **options)
    assert (
        0 < before.runs.evals[0] < seen[0].runs.evals[0] <= before.runs.evals[0] + 300
        and seen[0].fun <= before.fun + 1e-12
    )
    assert after.runs.evals.tolist() == [5000] and after.fun == pytest.approx(4.5, abs=0.01)
    early = before.history.evals < before.runs.evals[0] / 2
    np.testing.assert_allclose(after.history.fun[early], before.history.fun[early], rtol=1e-8)


def test_a_stored_opening_goes_on(tmp_path):
    before = tabc.load(path := shutil.copy(SAMPLES / "checkpoint-v3-default.npz", tmp_path))
    seen = []
    after = tabc.minimize(bowl(), runs=3, checkpoint=path, callback=seen.append)
    assert before.status == "callback" and seen[0].runs.evals[0] >= before.runs.evals[0] > 0
    assert after.proven and after.fun == pytest.approx(4.5)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_ask_and_tell_goes_on(version):
    search = pickle.loads((SAMPLES / f"ask-tell-v{version}.pickle").read_bytes())
    assert search.result().nfev > 0 and finished(search).fun == pytest.approx(4.5)


@pytest.mark.thorough
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("jit", [True, False])
def test_a_released_search_with_the_default_eq_tol_goes_on_and_ends_on_its_equality(version, jit, tmp_path):
    path = shutil.copy(SAMPLES / f"checkpoint-v{version}-equality{'' if jit else '-numpy'}.npz", tmp_path)
    problem = tabc.Problem(lambda x: tabc.Values(x[0] + 2 * x[1], eq={"circle": x @ x - 5}), [(-3, 3)] * 2, jit=jit)
    before, seen = tabc.load(path), []
    after = tabc.minimize(problem, runs=1, max_evals=3000, checkpoint=path, callback=seen.append)
    assert seen[0].success and seen[0].runs.evals[0] > before.runs.evals[0] and seen[0].fun == pytest.approx(-5)
    assert before.eq[0] > 9e-7 and abs(after.eq[0]) < 1e-12 and after.fun == pytest.approx(-5, abs=1e-11)


@pytest.mark.parametrize("version", [1, 2])
def test_so_does_an_ask_and_tell(version):
    search = pickle.loads((SAMPLES / f"ask-tell-v{version}-equality.pickle").read_bytes())
    assert search.result().success and search.result().fun == pytest.approx(-5)
    while not search.done:
        x = search.ask()
        search.tell(x[:, 0] + 2 * x[:, 1], eq=(x**2).sum(axis=1) - 5)
    assert search.result().fun == pytest.approx(-5, abs=1e-11) and search.result().nfev == 400


def test_a_pickle_that_names_a_moved_module_opens_before_the_package_is_imported():
    code = "import pickle; print(pickle.loads(open(sys.argv[1], 'rb').read()).result().nfev > 0)"
    assert output(python(code, SAMPLES / "ask-tell-v1.pickle")).strip() == "True"


@pytest.mark.parametrize("waiting", ["hybrid trial", "hybrid jacobian", "hybrid generation", "paper generation"])
def test_a_version_1_ask_and_tell_takes_the_values_that_it_was_waiting_for(waiting):
    content, x, spent = pickle.loads((SAMPLES / "ask-tell-v1-waiting.pickle").read_bytes())[waiting]
    np.testing.assert_allclose(pickle.loads(content).ask(), x, rtol=1e-14, atol=1e-14)
    tell(search := pickle.loads(content), np.array(x))
    assert search.result().nfev == spent + len(x)


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_a_finished_version_1_search_goes_on_with_a_larger_budget(method, tmp_path):
    options = {"checkpoint": shutil.copy(SAMPLES / f"checkpoint-v1-{method}-finished.npz", tmp_path), "runs": 2}
    before = tabc.load(options["checkpoint"])
    assert np.array_equal(tabc.minimize(bowl(), max_evals=1000, method=method, **options).runs.x, before.runs.x)
    after = tabc.minimize(bowl(), max_evals=20_000, method=method, **options)
    assert after.runs.evals.tolist() == [20_000] * 2 and after.runs.fun == pytest.approx([4.5] * 2, abs=1e-3)


def chain():
    return tabc.Problem(lambda x: ((x - 2) ** 2).sum(), [(-3, 3)] * 40, ineq=lambda x: x[1:] ** 2 + x[:-1] ** 2 - 2)


def test_a_version_2_walk_keeps_its_place_and_what_its_operators_have_cost():
    saved = storage.read(SAMPLES / "checkpoint-v2-large.npz")[0]["checkpoint"]["search"]
    old, new = (
        own["parts"][-1]["runs"] for own in (saved, searches.upgraded(saved, 2, chain()._spec, np.zeros((0, 40))))
    )
    method, task, _ = first_state(chain())
    snapshot.restore(runs := first_states(method, task, [0]), np.arange(1), new)
    assert new["lasting"].keys() - snapshot.by_name(runs).keys() == {"incumbent.bands.most"}
    kept = {"x": runs.moves["hopping"].x, "cost": runs.schedule.operators.cost, "time": runs.schedule.time}
    assert all(array.any() and np.array_equal(array, old["lasting"][f"walk.{name}"]) for name, array in kept.items())


@pytest.mark.thorough
@pytest.mark.parametrize("version", [2, 3])
def test_a_search_of_a_large_model_goes_on(version, tmp_path):
    path = shutil.copy(SAMPLES / f"checkpoint-v{version}-large.npz", tmp_path)
    before, after = tabc.load(path), tabc.minimize(chain(), runs=1, max_evals=10_000, checkpoint=path)
    assert after.success and after.fun <= before.fun and after.runs.evals == 10_000 and after.njev > before.njev


@pytest.mark.thorough
def test_a_version_1_search_of_a_large_model_goes_on_with_the_interior_point_solver(tmp_path):
    path = shutil.copy(SAMPLES / "checkpoint-v1-large.npz", tmp_path)
    before, after = tabc.load(path), tabc.minimize(chain(), runs=1, max_evals=10_000, checkpoint=path)
    assert after.diagnostics["structure"]["solver"] == "interior_point" and before.fun > 40.001
    assert after.success and after.fun == pytest.approx(40, abs=1e-6)
    early = before.history.evals < before.runs.evals[0] / 2
    np.testing.assert_allclose(after.history.fun[early], before.history.fun[early], rtol=1e-8)


@KINDS
def test_a_larger_budget_continues_a_finished_search(name, options, tmp_path):
    options = options | {"checkpoint": tmp_path / "saved", "runs": 1 if name == "numpy" else 7}
    before, seen = tabc.minimize(bowl(), max_evals=1234, **options), []
    after = tabc.minimize(bowl(), max_evals=4000, callback=seen.append, **options)
    assert seen[0].runs.evals.min() >= 1234 and set(after.runs.evals) == {4000}
    assert np.all(after.runs.fun <= before.runs.fun + 1e-12) and after.runs.feasible.all()
    assert_same(tabc.minimize(bowl(), max_evals=4000, **options), after)


def test_a_search_that_stopped_by_itself_goes_on_too_and_may_change_its_engine(tmp_path):
    options = {"checkpoint": tmp_path / "saved", "runs": 2}
    before = tabc.minimize(bowl(), **options)
    with pytest.raises(ValueError, match=r"has spent \d+ evaluations already"):
        tabc.minimize(bowl(), max_evals=5, **options)
    after = tabc.minimize(bowl(), max_evals=100_000, **options)
    assert (before.status, after.status, set(after.runs.evals)) == ("converged", "max_evals", {100_000})
    assert after.fun == pytest.approx(4.5) and np.all(after.history.evals[:, 0] >= before.history.evals[:, 0])


@pytest.mark.thorough
def test_with_another_layout_only_a_local_search_is_lost_and_the_same_points_are_asked():
    search = tabc.AskTell([(-3, 3)] * 2, max_evals=700)
    while not search.done:
        x, state = search.ask(), search.__getstate__()
        state["search"]["runs"] |= {"layout": "of a later release", "exact": []}
        rebuilt = tabc.AskTell.__new__(tabc.AskTell)
        rebuilt.__setstate__(pickle.loads(pickle.dumps(state)))
        assert np.array_equal(rebuilt.ask(), x)
        assert_same(rebuilt.result(), search.result())
        tell(search, x)
        if search.result().nfev < 12:
            assert finished(rebuilt).fun == pytest.approx(4.5)
