"""The two engines, the host's leanness, and the shape of the code."""

import ast
import graphlib
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, assert_same, bowl, bowl_model, compiles, output, python

import tabcpso_jax as tabc
from tabcpso_jax._compat import xla
from tabcpso_jax.analysis import agreement, recheck
from tabcpso_jax.runtime import machine, programs, strategy
from tabcpso_jax.runtime.packing import Packing


@pytest.mark.thorough
def test_a_run_that_proves_long_goes_on_fused_whatever_its_neighbours_and_its_stops(monkeypatch, tmp_path, no_opening):
    stepwise = tabc.minimize(bowl(), runs=7)
    monkeypatch.setattr(strategy, "REPAYING_STEPS", 40)
    with compiles() as seen:
        changed = tabc.minimize(bowl(), runs=7)
    assert len(seen) == 1 and (changed.nfev, changed.njev) == (stepwise.nfev, stepwise.njev)
    np.testing.assert_allclose(changed.history.fun, stepwise.history.fun, rtol=1e-9)
    assert np.array_equal(tabc.minimize(bowl(), seed=[6, 2]).runs.x, changed.runs.x[[6, 2]])
    for evals in (30, 300, 1500):
        tabc.minimize(
            bowl(), runs=7, checkpoint=tmp_path / "saved", callback=lambda r, evals=evals: r.runs.evals.max() > evals
        )
    assert_same(tabc.minimize(bowl(), runs=7, checkpoint=tmp_path / "saved"), changed)


def test_models_that_differ_only_in_the_argument_that_they_read_are_told_apart():
    for model, wanted in ((lambda x, a, b: bowl_model(x, a), 4.5), (lambda x, a, b: bowl_model(x, b), 0.5)):
        assert tabc.minimize(model, [(-3, 3)] * 2, args=(2.0, 1.0), max_evals=300).fun == pytest.approx(wanted)


def test_an_edited_model_compiles_only_itself(monkeypatch, no_opening):
    tabc.minimize(bowl(), max_evals=500)
    traced, original = [], programs.executable

    def watched(key, recipe, device, primitives=None, effort="short"):
        return original(key, lambda notes: traced.append(primitives) or recipe(notes), device, primitives, effort)

    monkeypatch.setattr(programs, "executable", watched)
    result = tabc.minimize(lambda x: jnp.cosh(x - 2).sum(), [(-3, 3)] * 2, ineq=lambda x: [x[0] - 1, x[1], -x[0]])
    assert result.x == pytest.approx([1, 0], abs=1e-7) and len(traced) == 3 and None not in traced


def test_packing_keeps_every_bit():
    rng = np.random.default_rng(0)
    one = tabc.Values(
        np.float32([[np.nan, -0.0]]), [np.uint32([2**32 - 1]), np.True_], (np.int32(-7), np.zeros(0, "f"))
    )
    packing = Packing(one, np.dtype(np.float32), apart=("eq",))
    batch = jax.tree.map(lambda leaf: np.stack([leaf, rng.integers(2, size=leaf.shape).astype(leaf.dtype)]), one)
    for unpack in (packing.unpack, jax.jit(packing.unpack)):
        for before, after in zip(jax.tree.leaves(batch), jax.tree.leaves(unpack(packing.pack(batch))), strict=True):
            assert (before.dtype, before.shape, before.tobytes()) == (after.dtype, after.shape, after.tobytes())


def test_a_write_to_what_was_unpacked_reaches_the_buffer():
    one = tabc.Values(np.zeros(2), np.zeros((2, 2), bool), np.zeros(1, np.uint32))
    packing = Packing(one, np.dtype(float))
    views = packing.unpack(buffers := packing.pack(jax.tree.map(lambda leaf: np.stack([leaf] * 2), one)))
    views.fun[1, 0], views.ineq[1, 1, 0], views.eq[0] = 2.5, True, 2**32 - 1
    assert [buffer.tolist() for buffer in buffers] == [[[0, 0], [2.5, 0]], [[0, 0, 0, 0, -1], [0, 0, 1, 0, 0]]]


def look_up(x, table):
    return jnp.interp(x[0], jnp.array([0.0, 1]), jnp.take(table, np.array([0, 1]))) + (x[1] - 0.5) ** 2


@pytest.mark.parametrize("misalignment", [0, 2])
def test_large_data_is_sent_once_and_explained_as_it_was(misalignment, monkeypatch):
    room, sent, original = np.zeros(300_016), [], jax.device_put
    table = room[-room.ctypes.data % 64 // 8 + misalignment :][:300_000]
    table[:2] = 1, 2

    def watched(tree, *rest, **options):
        sent.extend(leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray) and leaf.size == table.size)
        return original(tree, *rest, **options)

    def model(x, table):
        assert isinstance(table, jax.Array)  # In the recheck too, where NumPy would be sent again by each call.
        return look_up(x, table)

    monkeypatch.setattr(jax, "device_put", watched)
    result = tabc.minimize(model, [(0, 1)] * 2, args=(table,), max_evals=2000)
    assert len(sent) == 1 and np.shares_memory(sent[0], table) == bool(misalignment) and result.fun == pytest.approx(1)
    table[1] = 50
    assert result.sensitivity.lower[0] == pytest.approx(1)


@pytest.mark.thorough
def test_a_batch_narrows_to_fit_the_model(monkeypatch):
    def hungry(x):
        return jnp.sort(jnp.abs(x[0] - np.linspace(0, 1, 20_001)))[:100].sum() + (x[1] - 0.5) ** 2

    options = {"method": tabc.Paper(particles=40), "runs": 3, "max_evals": 120}
    roomy = tabc.minimize(hungry, [(0, 1)] * 2, **options)
    monkeypatch.setattr(machine, "memory", lambda device=None: 4 * 2**20)
    with compiles() as seen:
        tight = tabc.minimize(hungry, [(0, 1)] * 2, **options)
    _, model, _, width = seen[-1]
    assert width * model.points_at_once < 40 and tight.runs.fun == pytest.approx(roomy.runs.fun, rel=1e-12)


def test_many_runs_are_not_each_rechecked_unless_rounding_could_matter(monkeypatch):
    monkeypatch.setattr(recheck, "ALWAYS_CHECKED", 5)
    calls, shift = [], 0.0

    def model(x, p):
        if isinstance(x, np.ndarray):
            calls.append(x)
            return bowl_model(x, p)._replace(ineq=x[0] + x[1] - 1 + shift)
        return bowl_model(x, p)

    options = {"args": (2.0,), "runs": 300, "method": "paper", "max_evals": 300}
    result = tabc.minimize(model, [(-3, 3)] * 2, **options)
    assert (
        len(calls) == result.diagnostics["plain_calls"] <= 17
        and any(np.array_equal(x, result.x) for x in calls)
        and result.runs.feasible.all()
    )
    shift = 0.01  # Plain and compiled arithmetic now disagree, by more than many runs have to spare.
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    runs = (result := tabc.minimize(model, [(-3, 3)] * 2, **options)).runs
    assert result.status == "unconfirmed"
    assert np.array_equal(runs.feasible, runs.x.sum(axis=1) - 1 + shift <= 0) and 0 < runs.feasible.sum() < 300


@pytest.mark.parametrize("seed", range(5))
def test_optima_are_grouped_as_by_comparing_every_pair(seed):
    rng, space = (
        np.random.default_rng(seed),
        tabc.Problem(sum, [(0, 1), (0, 1), (0, 2)], integrality=[0, 0, 1])._spec.space,
    )
    flat = np.c_[rng.random((400, 2)) * rng.random(2) * 0.001 + 0.0098, rng.integers(1 + seed % 2, size=400)]
    left, wanted = np.arange(400), []
    while left.size:
        same = np.all(np.abs(flat[left] - flat[left[0]]) <= np.maximum(flat[left[0]], 0.01) * [2e-3, 2e-3, 0], axis=1)
        wanted.append((left[0], same.sum()))
        left = left[~same]
    assert [
        (optimum.fun, optimum.count) for optimum in agreement.optima(space, flat, np.arange(400), np.dtype(float))
    ] == wanted


def test_an_honest_float32_array_does_not_empty_the_users_caches(monkeypatch):
    weights = np.float32([0.25, 0.75])
    monkeypatch.setattr(jax, "clear_caches", pytest.fail)
    for made_fn in (lambda: weights, lambda: weights[::-1], lambda: np.float32([0.5, 0.5])):
        problem = tabc.Problem(lambda x, made_fn=made_fn: (x * made_fn()).sum(), [(0, 1)] * 2)
        assert problem.evaluate(np.ones((1, 2))).fun == [1]


def test_the_compiler_takes_our_options_and_knows_the_passes_that_they_name():
    options = xla.compiler_options("cpu")
    assert set(xla._CPU_OPTIONS) - set(options) <= {"xla_cpu_use_fusion_emitters"}
    lowered = jax.jit(lambda x: jax.lax.optimization_barrier(x * x + 1) * 2 + x).lower(np.ones(8, np.float32))
    assert lowered.compile(options).as_text().count(" fusion(") == 2
    assert "reduce-window" not in jax.jit(jnp.sum).lower(np.ones(999, np.float32)).compile(options).as_text()


def test_a_plain_search_needs_none_of_the_plumbing():
    absent = (
        "optax scipy.optimize platformdirs pooch tqdm tabulate charset_normalizer loky cloudpickle filelock matplotlib"
    )
    code = f"""
sys.modules.update(dict.fromkeys({absent.split()}))
import os; del os.environ["TABCPSO_CACHE"]
from support import *
print(round(tabc.minimize(bowl(), method="paper", max_evals=5000).fun, 2))
"""
    assert output(python(code)).strip() == "4.5"


# Each room, and all that it may import. docs/code.md draws the same.
ROOMS = {
    "_compat": "",
    "core": "_compat",
    "problem": "_compat",
    "io": "_version",
    "legacy": "core problem",
    "result": "io legacy problem",
    "nl": "core io problem result",
    "runtime": "_compat _version core io legacy nl problem result",
    "analysis": "_compat core problem result runtime",
    "api": "_compat analysis core io legacy problem result runtime",
}


def imports():
    package, graph = ROOT / "tabcpso_jax", {}
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in package.rglob("*.py")}
    for name, path in names.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                graph[name] |= {base, *(f"{base}.{alias.name}" for alias in node.names)} & names.keys()
    return graph


def test_rooms_import_only_those_below_them_and_no_file_imports_itself_by_any_road():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    for room, allowed in ROOMS.items():
        used = {other.split(".")[1] for name, own in graph.items() if name.split(".")[1] == room for other in own}
        assert used - {room} == set(allowed.split()), room


def test_only_one_room_reaches_into_jax():
    insides = ["jax._src", "jax.extend", "jax.interpreters", "import jaxlib", "from jaxlib", ".eqns", "eval_jaxpr"]
    for path in (ROOT / "tabcpso_jax").rglob("*.py"):
        assert path.parent.name == "_compat" or not [word for word in insides if word in path.read_text("utf-8")], path


def test_a_sweep_and_a_single_search_agree():
    problem = tabc.Problem(bowl_model, [(-3, 3)] * 2)
    assert_same(
        tabc.sweep(problem, (np.array([1.0, 2.0]),), runs=4, max_evals=900)[1],
        tabc.minimize(bowl(), runs=4, max_evals=900),
    )
