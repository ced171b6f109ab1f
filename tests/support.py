"""What several test files use. Compiling dominates the tests' time, so many share one model through `args`."""

import contextlib
import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import tabcpso_jax as tabc
from tabcpso_jax.core import tables
from tabcpso_jax.core.task import Task
from tabcpso_jax.problem import tracing
from tabcpso_jax.runtime import programs, strategy
from tabcpso_jax.runtime.task import make_task

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def bowl_model(x, p):
    return tabc.Values((x[0] - p) ** 2 + (x[1] - p) ** 2, x[0] + x[1] - 1)


def bowl(p=2.0, **options):
    """Its least value is 2 max(p - 0.5, 0)^2."""
    return tabc.Problem(bowl_model, [(-3, 3)] * 2, args=(p,), **options)


def task(lower, upper, c_lower=(), c_upper=(), integer=None, dtype=np.float64, budget=10**6, target=-np.inf):
    """A task for one part of the core."""
    limits = [np.array(side, dtype) for side in (lower, upper, c_lower, c_upper)]
    scalars = np.int32(budget), np.array(target, dtype), np.True_, np.int32(len(lower))
    return Task(*limits[:2], integer, *limits[2:], np.int32(len(c_lower)), np.zeros((0, len(lower)), dtype), *scalars)


def chosen(problem, method=None, dtype=np.float64, max_evals=1000, **call):
    """A problem's strategy, and its trace."""
    spec, dtype = problem._spec, np.dtype(dtype)
    with programs.scope(dtype, jax.devices()[0]):
        traced = tracing.trace(spec, dtype) if spec.jit else None
        layout = traced.layout if traced else spec.at(problem.lower)[1]
        plain = make_task(spec, layout, dtype, max_evals or 200_000, None, max_evals is None)
        return strategy.choose(method or tabc.Hybrid(), plain, traced, **call), traced


def first_state(problem, **call):
    """A problem's method, its task, and one run before its first step."""
    own = chosen(problem, **call)[0]
    return own.method, own.task, tables.start(own.method, own.task, np.array([1, 2], np.uint32))


def changed(state, **leaves):
    """A run with other leaves, each named by its path, with two underscores for a dot."""
    paths, structure = jax.tree.flatten_with_path(state)
    old = {jax.tree_util.keystr(path, simple=True, separator="__"): leaf for path, leaf in paths}
    new = {name: np.broadcast_to(value, old[name].shape).astype(old[name].dtype) for name, value in leaves.items()}
    return jax.tree.unflatten(structure, (old | new).values())


def python(code, *arguments, **options):
    """Run code in a new process that can import this file and the experiments."""
    prelude = f"import sys; sys.path[:0] = {[str(ROOT / 'tests'), str(ROOT)]!r}\n"
    return subprocess.Popen(
        [sys.executable, "-c", prelude + code, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def output(process, timeout=400):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


@contextlib.contextmanager
def compiles():
    """A list that gains an entry whenever a program with a model in it is traced."""
    seen, original = [], programs.executable

    def watched(key, recipe, device, model_primitives=None, effort="short"):
        def noting(notes):
            seen.extend([key] if model_primitives is not None else [])
            return recipe(notes)

        return original(key, noting, device, model_primitives, effort)

    programs.executable = watched
    try:
        yield seen
    finally:
        programs.executable = original


def tree(value):
    if dataclasses.is_dataclass(value):
        return {f.name: tree(getattr(value, f.name)) for f in dataclasses.fields(value) if f.name[0] != "_"}
    if isinstance(value, dict):
        return {name: tree(item) for name, item in value.items() if name != "seconds"}
    return [tree(item) for item in value] if isinstance(value, list) else value


def assert_same(first, second):
    """Two results agree to the last bit, in all but their timings."""
    np.testing.assert_equal(tree(first), tree(second))
