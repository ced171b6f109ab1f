"""CPU seconds from the start of a process until a goal is met, and their tables."""

from __future__ import annotations

import argparse
import contextlib
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import numpy as np

import tabcpso_jax as tabc
from experiments.support import cases
from tabcpso_jax.bench.tables import Table, rounded
from tabcpso_jax.core.incumbent import BEST
from tabcpso_jax.runtime import progress

_FLOOR = "import time, jax; jax.jit(lambda x: x + 1)(1.0); print(time.process_time())"


@contextlib.contextmanager
def empty_cache() -> Iterator[None]:
    """For a call that is to compile all that it needs."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TABCPSO_CACHE"] = cache
        yield


def floor(_: argparse.Namespace, __: str) -> list[Any]:
    """The case that gives one measurement of T."""
    return [float(subprocess.run([sys.executable, "-c", _FLOOR], check=True, capture_output=True).stdout)]


def seconds(arguments: argparse.Namespace, case_fn: cases.Case, names: Sequence[Any]) -> np.ndarray:
    """The first figure of each case."""
    return np.array([row[1] for row in cases.rows(arguments, case_fn, names)])


def t(arguments: argparse.Namespace) -> float:
    """The seconds of a process that imports JAX and compiles x + 1."""
    return float(np.median(seconds(arguments, floor, range(8))))


def until(problem: tabc.Problem, goal: float, limit: float) -> list[Any]:
    """A default call, stopped as by Ctrl-C when its progress bar would first show the goal. The recheck is timed.

    The goal is for the objective to be minimised.
    """

    def watch(_: Any, search: Any, __: Any) -> None:
        best = search.outcome(stages=False).incumbent
        if np.any((best.rank[:, BEST, 0] == 0) & (best.y[:, BEST, 0] <= goal)):
            raise KeyboardInterrupt

    with empty_cache(), mock.patch.object(progress.Bar, "update", watch):
        result = tabc.minimize(problem, max_time=limit - time.process_time())
    return [
        time.process_time() if result.feasible and problem._spec.sign * result.fun <= goal else math.inf,
        result.status,
    ]


def tables(
    names: Sequence[str], found: dict[str, np.ndarray], unit: float, marks: Sequence[int], goal: str, peer: str
) -> list[Table]:
    """From each solver's seconds on each instance, and T."""
    rows = [
        [who, rounded(np.median(own), 3), rounded(np.median(own) / unit, 2), *(int(np.sum(own <= at)) for at in marks)]
        for who, own in found.items()
    ]
    note = (
        f"Seconds until the first point within 1e-4 {goal} with constraints to 1e-6. "
        f"T is {unit:.2f} s: a process that imports JAX and compiles x + 1. Ours is a default call, with Python, the "
        "imports, any compiling and the recheck. The peer's time covers its import, building its model and its "
        f"search, but not Python's start. {peer}"
    )
    slow = [
        [name, *(rounded(each, 3) if each <= marks[-1] else "never" for each in own)]
        for name, *own in zip(names, *found.values())
        if max(own) > marks[1]
    ]
    header = ["solver", "median s", "in T", *(f"solved in {at} s" for at in marks)]
    return [
        Table(f"{len(names)} instances", header, rows, note),
        Table(f"Those that took either over {marks[1]} s", ["instance", *found], slow),
    ]
