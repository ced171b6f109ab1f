"""What a search would ask of an H100: its kernels, and its waits for the host. These are counts, and not times.

XLA compiles for a GPU that is only described to it, which needs `jax[cuda13]` but no device. That gives each loop's
kernels, and the same search on the CPU gives each loop's trips. A loop waits for the host at each test, unless its
length is known. A call to a library counts as one kernel.
"""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import tabcpso_jax as tabc
from experiments.support import common
from tabcpso_jax._compat import xla
from tabcpso_jax.api.arguments import prepare
from tabcpso_jax.bench.tables import Table
from tabcpso_jax.problem import tracing
from tabcpso_jax.runtime import engines, programs
from tabcpso_jax.runtime.model import Data, Model
from tabcpso_jax.runtime.strategy import choose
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
FREE = frozenset("parameter constant tuple get-tuple-element bitcast opt-barrier".split())  # These launch nothing.
ENDLESS = np.int32(2**30)  # A chunk that no search reaches.
GENERATIONS = 1_000
PROBLEMS = [name for name in common.THE_22 if name != "g12"]  # That has corners, and so no lanes.


class Loop(NamedTuple):
    """One loop of a compiled program, or the program itself."""

    depth: int
    kernels: list[str]  # the instructions of one trip, with its test and without its inner loops
    trips: int
    waits: int


class Search(NamedTuple):
    """A whole search as one function, with its inputs."""

    function: Callable[..., Any]
    inputs: tuple[Any, ...]
    dtype: np.dtype


def search_of(problem: tabc.Problem, **arguments: Any) -> Search:
    """The program that `minimize` would run on a GPU."""
    spec, options = prepare(problem, None, arguments)
    with programs.scope(options.dtype, None):
        traced = tracing.trace(spec, options.dtype)
        task = make_task(spec, traced.layout, options.dtype, options.budget, options.target, options.self_stop)
        strategy = choose(options.method, task, traced, "gpu", len(options.seeds))
        task, runs = strategy.task, first_states(strategy.method, strategy.task, options.seeds)
        function = engines.fused_function(strategy.method, Model.of(spec, traced, strategy), set(), "gpu")
        return Search(function, (task, Data.of(spec, traced, task), runs, ENDLESS), options.dtype)


@functools.cache
def _h100() -> Any:
    chip = " ".join(f"{name}: {value}" for name, value in CHIP.items())
    versions = "dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    target = f'gpu_device_info {{ {chip} }} platform_name: "CUDA" {versions}'
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def _lowered(search: Search, device: Any, trips: Counter[str] | None = None) -> jax.stages.Lowered:
    """With a name on each `while_loop`. Running it adds to its `trips`, if those are wanted."""
    names, original = list[str](), jax.lax.while_loop

    def named(more_fn: Callable[[Any], Any], body_fn: Callable[[Any], Any], first: Any) -> Any:
        names.append(name := f"counted{len(names)}")

        def body(carry: Any) -> Any:
            if trips is not None:
                jax.debug.callback(functools.partial(trips.update, [name]))
            return body_fn(carry)

        return jax.named_call(original, name=name)(more_fn, body, first)

    there = jax.NamedSharding(jax.sharding.Mesh([device], ("one",)), jax.P())
    inputs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), search.inputs)
    with programs.scope(search.dtype, None), mock.patch("jax.lax.while_loop", named):
        return jax.jit(lambda *given: search.function(*given)).lower(*inputs)


def compiled_text(search: Search) -> str:
    """The search as compiled for an H100."""
    return _lowered(search, _h100()).compile(xla.compiler_options("gpu")).as_text() or ""


def _trips(search: Search) -> Counter[str]:
    trips, cpu = Counter[str](), jax.devices("cpu")[0]
    program = _lowered(search, cpu, trips).compile(xla.compiler_options("cpu"))
    with programs.scope(search.dtype, cpu):
        jax.block_until_ready(program(*search.inputs))
    jax.effects_barrier()
    return trips


def loops(search: Search) -> list[Loop]:
    """The program and its loops, each after those inside it."""
    text, trips, found = compiled_text(search), _trips(search), []
    computations = (part.removeprefix("ENTRY ").splitlines() for part in re.split(r"\n{2,}", text.strip()))
    blocks = {lines[0].split()[0]: lines[1:] for lines in computations}

    def visit(names: list[str], depth: int, times: int, waits: int) -> None:
        kernels = []
        for line in (line for name in names for line in blocks[name] if " = " in line):
            operation = re.findall(r" ([a-z][a-z-]*)\(", line)[0]
            if operation == "conditional":
                raise ValueError("How often each branch of a `cond` is taken is not counted.")
            if operation != "while":
                kernels += [line] * (operation not in FREE)
            elif length := re.findall(r'known_trip_count":\{"n":"(\d+)', line):
                visit(re.findall(r"body=(%[\w.-]+)", line), depth + 1, times * int(length[0]), 0)
            elif not (named := re.findall(r'op_name="[^"]*(counted\d+)\)*/while"', line)):
                raise ValueError("The trips of a `fori_loop` of unknown length are not counted.")
            else:
                own = trips[named[0]]
                visit(re.findall(r"(?:body|condition)=(%[\w.-]+)", line), depth + 1, own, own + times)
        found.append(Loop(depth, kernels, times, waits))

    visit(re.findall(r"^ENTRY (%[\w.-]+)", text, re.MULTILINE), 0, 1, 0)
    return found


def totals(found: list[Loop]) -> tuple[int, int]:
    """The kernels and the waits of the whole search. A loop's last test counts as one kernel."""
    waits = sum(loop.waits for loop in found)
    return sum(len(loop.kernels) * loop.trips + max(loop.waits - loop.trips, 0) for loop in found), waits


def row(name: str, method: str) -> list[Any]:
    """The counts for a default call of 30 runs. Those of the paper's method are for one of its generations."""
    budget = GENERATIONS * common.PAPER_POINTS if method == "paper" else None
    kernels, waits = totals(loops(search_of(tabc.problems.get(name), method=method, max_evals=budget)))
    share = 1 if budget is None else GENERATIONS
    return [name, method, round(kernels / share, 1), round(waits / share, 2)]


def table(rows: list[list[Any]]) -> Table:
    """Of some `row`s."""
    note = (
        "Counted, not timed: XLA's kernels for an H100, times each loop's trips on the CPU, for 30 runs in one call of "
        f"the program. The default's are for its whole default search, and the paper's for each of {GENERATIONS:,} "
        "generations of 200 points. A loop's counter and each copy count as kernels."
    )
    return Table("Counts", ["problem", "method", "kernels", "waits for the host"], rows, note)


def main() -> None:
    """Count for the problems that are named."""
    parser = common.parser(__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    common.begin(arguments := parser.parse_args())
    path = arguments.out / f"counts-jax-{jax.__version__.rpartition('.')[0]}.md"
    command = " ".join(
        ["python -m experiments.performance.counts", *arguments.problems * (arguments.problems != PROBLEMS)]
    )
    kept, rows = common.Kept(arguments.work / f"{path.stem}.jsonl"), []
    for name, method in [("g07", "paper"), *((name, "hybrid") for name in arguments.problems)]:
        rows.append(kept(f"{name} {method}", functools.partial(row, name, method)))
        print(*rows[-1], flush=True)
    common.write(path, "What a search asks of an H100", command, [table(rows)], show=False)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    main()
