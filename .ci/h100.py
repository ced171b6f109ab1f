"""Compile both methods and the interior-point solver for an H100, on a machine that has none.

It needs `jax[cuda13]`.
"""

import itertools
import os
import re

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import tabcpso_jax as tabc
from tabcpso_jax._compat import xla
from tabcpso_jax.problem import tracing
from tabcpso_jax.runtime import engines, programs
from tabcpso_jax.runtime.model import Data, Model
from tabcpso_jax.runtime.profiling import profiled
from tabcpso_jax.runtime.task import first_states, make_task

# An H100 SXM's figures, under the names of XLA's GpuDeviceInfoProto.
CHIP = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_350 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in CHIP.items())} }} "
    'platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }'
)

(device,) = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1").devices
small, sharding = tabc.problems.get("g07"), jax.sharding.SingleDeviceSharding(device)
banded = tabc.Problem(lambda x: x[0], [(None, 1)] * 200, ineq=lambda x: jnp.diff(x) ** 2 - x[0])
counted = tabc.Problem(lambda x: x @ x, [(0, 3)] * 20, eq=lambda x: x.sum() - 7, integrality=True)
methods: list[tabc.Paper | tabc.Hybrid] = [tabc.Paper(), tabc.Hybrid()]
cases = itertools.product([small], methods, ("float64", "float32"))
for problem, method, precision in [*cases, (banded, methods[1], "float64"), (counted, methods[1], "float64")]:
    with programs.scope(dtype := np.dtype(precision), None):
        traced = tracing.trace(spec := problem._spec, dtype)
        task = profiled(make_task(spec, traced.layout, dtype, 1000, None, False), traced, method)
        inputs = task, Data.of(spec, traced, task), first_states(method, task, list(range(30))), np.int32(1)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), inputs)
        function = engines.fused_function(method, Model.of(spec, traced, task), set())
        lowered = jax.jit(xla.adapted(function, traced.program.primitives, "gpu")).lower(*shapes)
        text = lowered.compile(xla.compiler_options("gpu")).as_text() or ""
    kernels = len(re.findall(r" fusion\(", text))
    print(f"{type(method).__name__} on {task.n} variables in {dtype}: {kernels} fused kernels for an H100", flush=True)
    assert " while(" in text and "kind=kInput" in text and "callback" not in text
    assert ("f64[" in text) == (dtype == np.float64) and task.newton == (problem is not small)
    assert task.relaxes == (problem is counted)
