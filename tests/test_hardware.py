"""Several devices, several hosts, and what would be compiled for accelerators."""

import os
import socket

import jax
import numpy as np
import pytest
from support import bowl, output, python

import tabcpso_jax as tabc
from tabcpso_jax.problem import tracing
from tabcpso_jax.run import compiling, options, setup


@pytest.mark.parametrize("method", [tabc.Hybrid(), tabc.Paper()], ids=["hybrid", "paper"])
@pytest.mark.parametrize(
    ("platform", "dtype"), [("cuda", "float64"), ("cuda", "float32"), ("rocm", "float64"), ("tpu", "float32")]
)
def test_it_lowers_for_accelerators(method, platform, dtype):
    dtype = np.dtype(dtype)
    for problem in [
        tabc.problems.get("process_design"),
        tabc.Problem(lambda x: x @ x, [(0, 1)] * 200, eq=lambda x: x.sum() - 1),
    ][: 1 + (platform == "tpu")]:
        with setup.precision(dtype):
            traced = tracing.trace(problem, dtype)
            task = setup.make_task(problem, traced.layout, dtype, 1000, None, False)
            inputs = (
                task,
                setup.make_data(problem, traced, task),
                setup.first_states(method, task, list(range(30))),
                np.int32(9),
            )
            program = compiling.program(method, setup.Model.of(problem, traced), None, set())
            text = jax.export.export(jax.jit(program), platforms=[platform])(*inputs).mlir_module()
        assert "stablehlo.while" in text and "stablehlo.scatter" in text
        assert "custom_call" not in text and "stablehlo.send" not in text  # So no callback either.
        assert ("f64>" in text) == (dtype == np.float64)
        assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_float32_is_the_default_on_a_tpu():
    assert [options._dtype(None, platform).name for platform in ("tpu", "gpu", "cpu")] == [
        "float32",
        "float64",
        "float64",
    ]


def test_four_devices():
    code = """
from support import *
import jax
assert jax.device_count() == 4
print(tabc.minimize(bowl(), runs=23, max_evals=600).runs.fun.tolist())
print(tabc.minimize(bowl(), runs=23, max_evals=600, method="paper", devices=jax.devices()[1:]).runs.fun.tolist())
print(tabc.minimize(bowl(), runs=23, max_evals=600, method="paper", devices=jax.devices()[2]).runs.fun.tolist())
problem = tabc.Problem(bowl_model, [(-3, 3)] * 2)
swept = tabc.sweep(problem, (np.array([1.0, 2.0]),), runs=23, max_evals=600, method="paper")
print(swept[1].runs.fun.tolist())
"""
    lines = output(python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"})).splitlines()
    for line, method in zip(lines, ["hybrid", "paper", "paper", "paper"], strict=True):
        assert eval(line) == pytest.approx(
            tabc.minimize(bowl(), runs=23, max_evals=600, method=method).runs.fun, rel=1e-9
        )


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
