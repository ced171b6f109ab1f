"""Several devices, several hosts, and what would be compiled for accelerators."""

import os
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, chosen, output, python

import tabcpso_jax as tabc
from tabcpso_jax._compat import xla
from tabcpso_jax.api import options
from tabcpso_jax.runtime import engines, programs
from tabcpso_jax.runtime.model import Data, Model
from tabcpso_jax.runtime.task import first_states


def fused(problem, method, dtype, platform):
    (strategy, traced), spec = chosen(problem, method, dtype, platform=platform), problem._spec
    function = engines.fused_function(strategy.method, Model.of(spec, traced, strategy), set(), platform)
    runs = first_states(strategy.method, strategy.task, list(range(30)))
    inputs = strategy.task, Data.of(spec, traced, strategy.task), runs, np.int32(9)
    return xla.adapted(function, traced.program.primitives, platform), inputs


def chain():
    """It gets the interior-point solver, on a band with a border and a dense row."""
    return tabc.Problem(
        lambda x: x[0], [(None, 1)] * 200, ineq=lambda x: jnp.diff(x) ** 2 - x[0], eq=lambda x: x.sum() - 1
    )


@pytest.mark.parametrize("part", ["diving", "linear_rows", "breakpoints"])
def test_the_search_of_choices_lowers_for_a_tpu_in_float32(part):
    fun = (lambda x: x @ x) if part == "diving" else lambda x: jnp.where(x > 1, x - 1, 1 - x).sum()
    problem = tabc.Problem(fun, [(0, None)] * 20, eq=lambda x: x.sum() - 7, integrality=part != "breakpoints")
    with programs.scope(dtype := np.dtype(np.float32), jax.devices()[0]):
        function, inputs = fused(problem, tabc.Hybrid(), dtype, "tpu")
        text = jax.export.export(jax.jit(function), platforms=["tpu"])(*inputs).mlir_module()
    assert part in inputs[2].moves and "f64>" not in text and "callback" not in text


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="beside an accelerator, every program keeps its precision")
@pytest.mark.parametrize("platform", ["cpu", "tpu"])
def test_only_an_accelerator_is_asked_for_the_highest_precision(platform):
    """On a CPU it gains no accuracy, and makes a product with a vector seven times as slow."""
    matrix = np.random.default_rng(0).normal(size=(40, 40)).astype(np.float32)
    with programs.scope(matrix.dtype, jax.devices()[0]):
        product = jax.jit(xla.adapted(jax.jit(lambda a: a @ a[0]), frozenset(), platform))
        assert ("HIGHEST" in product.lower(matrix).as_text()) == (platform != "cpu")
        assert np.allclose(product(matrix), matrix.astype(float) @ matrix[0], rtol=0, atol=2e-5)


@pytest.mark.parametrize("method", [tabc.Hybrid(), tabc.Paper()], ids=["hybrid", "paper"])
@pytest.mark.parametrize(("platform", "dtype"), [("rocm", "float64"), ("tpu", "float32")])
def test_it_lowers_for_accelerators(method, platform, dtype):
    """CI also compiles it for an H100: see .ci/h100.py."""
    dtype = np.dtype(dtype)
    for problem in [
        tabc.problems.get("process_design"),
        tabc.Problem(lambda x: x @ x, [(0, 1)] * 200, eq=lambda x: jnp.abs(x).sum() - 1),
        chain(),
    ][: 1 + (platform == "tpu") * (1 + isinstance(method, tabc.Hybrid))]:
        with programs.scope(dtype, jax.devices()[0]):
            function, inputs = fused(problem, method, dtype, platform)
            text = jax.export.export(jax.jit(function), platforms=[platform])(*inputs).mlir_module()
        assert "stablehlo.while" in text and "stablehlo.scatter" in text
        assert "custom_call" not in text and "stablehlo.send" not in text  # So no callback either.
        assert ("f64>" in text) == (dtype == np.float64)
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert all("HIGHEST" in line for line in products) and bool(products) == (problem.lower.size >= 200)


@pytest.mark.parametrize("method", [tabc.Hybrid(), tabc.Paper()], ids=["hybrid", "paper"])
@pytest.mark.parametrize(
    "problem",
    [bowl(integrality=[True, False]), tabc.Problem(jnp.sum, [(-3, 3)] * 200, ineq=jnp.max), chain()],
    ids=["sqp", "lagrangian", "interior point"],
)
def test_a_user_may_forbid_implicit_promotion(method, problem):
    dtype = np.dtype(float)
    with (
        programs.scope(dtype, jax.devices()[0]),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        function, inputs = fused(problem, method, dtype, "cpu")
        after = jax.eval_shape(function, *inputs)
    assert [leaf.dtype for leaf in jax.tree.leaves(after)] == [leaf.dtype for leaf in jax.tree.leaves(inputs[2])]


def test_float32_is_the_default_on_a_tpu():
    assert [options.default_dtype(kind).name for kind in ("tpu", "gpu", "cpu")] == ["float32", "float64", "float64"]


@pytest.mark.thorough
def test_the_work_lands_on_the_devices_that_were_asked_for():
    code = """
from support import *
import jax, jax.numpy as jnp
devices, used, original = jax.devices(), set(), programs.executable

def watched(key, recipe, device, *rest):
    found = original(key, recipe, device, *rest)
    used.update(one.id for sharding in jax.tree.leaves(found.call.output_shardings) for one in sharding.device_set)
    return found

def model(x, p):
    if isinstance(x, np.ndarray):  # The recheck.
        used.update(one.id for one in jnp.zeros(1).devices())
    return bowl_model(x, p)

def report(result):
    str(result)  # It takes the multipliers.
    print((sorted(used), result.runs.fun.tolist()))
    used.clear()

programs.executable = watched
problem, options = tabc.Problem(model, [(-3, 3)] * 2), dict(runs=23, max_evals=600, method="paper")
report(tabc.minimize(problem, args=(2.0,), **options))
report(tabc.minimize(problem, args=(2.0,), devices=devices[1:], **options))
report(tabc.sweep(problem, (np.array([1.0, 2.0]),), devices=devices[2], **options)[1])
with jax.default_device(devices[3]):
    report(tabc.minimize(problem, args=(2.0,), **options))
report(tabc.minimize(bowl(jit=False), devices=devices[1], **options))
"""
    lines = output(python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"})).splitlines()
    wanted = tabc.minimize(bowl(), runs=23, max_evals=600, method="paper").runs.fun
    for line, devices in zip(lines, [[0, 1, 2, 3], [1, 2, 3], [2], [3], [1]], strict=True):
        assert eval(line) == (devices, pytest.approx(wanted, rel=1e-9))


@pytest.mark.thorough
def test_two_hosts_each_get_the_whole_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = """
import jax
address = sys.argv[1]
jax.distributed.initialize(address, num_processes=2, process_id=int(sys.argv[2]), coordinator_bind_address=address)
from support import *
options = dict(runs=7, max_evals=900, method="paper", checkpoint=sys.argv[3])
stopped = tabc.minimize(bowl(), callback=lambda so_far: jax.process_index() == 1, **options)
lone = tabc.minimize(bowl(), runs=1, max_evals=900, method="paper")
print("RESULT", stopped.status, len(lone.runs), tabc.minimize(bowl(), **options).runs.x.tobytes().hex())
"""
    hosts = [python(code, address, i, tmp_path / "saved") for i in range(2)]
    try:
        printed = [output(host).split("RESULT")[1].split()[:3] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert (
        printed
        == [["callback", "1", tabc.minimize(bowl(), runs=7, max_evals=900, method="paper").runs.x.tobytes().hex()]] * 2
    )


@pytest.mark.gpu
@pytest.mark.parametrize("name", [name for name in tabc.problems.names("cec2006") if name not in ("g20", "g22")])
def test_cec2006_on_a_gpu(name):
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")
    problem = tabc.problems.get(name)
    assert set(tabc.minimize(problem, max_evals=100_000, target=problem.f_best + 1e-4).runs.status) == {"target"}
