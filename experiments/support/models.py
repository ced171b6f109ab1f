"""Models of real size from the shared folder, in the forms that we, CasADi and SCIP read."""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import tabcpso_jax as tabc

TOLERANCE = 1e-6  # Of a constraint, for every solver.


class Model(NamedTuple):
    """Minimise f with g <= 0 and h == 0."""

    problem: tabc.Problem
    symbolic_fn: Callable[[Any, Any], tuple[Any, list[Any], list[Any]]]  # (variables, module of exp, ...) -> f, g, h
    best: float  # the best known value
    goal: float  # a feasible point at or under this has solved it


def module_at(path: Path) -> Any:
    """A fresh copy of a Python file's module."""
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec and spec.loader
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def _problem(evaluate: Callable[[Any], Any], bounds: Any, sign: float = 1.0, **options: Any) -> tabc.Problem:
    def values(x: Any) -> tabc.Values:
        f, g, h = evaluate(x)
        return tabc.Values(sign * f, g, h)

    return tabc.Problem(values, bounds, eq_tol=TOLERANCE, **options)


def _goal(best: float) -> float:
    return best + max(1e-4 * abs(best), 1e-6)


def job(path: Path, name: str, size: int) -> Model:
    """One of `jobs.py`. A second copy of that module computes with NumPy, on arrays of symbols."""
    made, with_numpy = getattr(module_at(path), name)(size), module_at(path)
    with_numpy.jnp = np

    def symbolic(x: Any, _: Any) -> tuple[Any, list[Any], list[Any]]:
        symbols = np.empty(len(x), object)
        for i, symbol in enumerate(x):
            symbols[i] = symbol
        with np.errstate(all="ignore"):
            f, g, h = getattr(with_numpy, name)(size).evaluate(symbols)
        return f, list(g), list(h)

    problem = _problem(made.evaluate, made.bounds, integrality=made.integrality)
    return Model(problem, symbolic, made.reference, _goal(made.reference))


@functools.cache
def instances(path: Path) -> dict[str, Any]:
    """MINLPLib's instances in a JSON file, whose loader lies beside it."""
    return module_at(path.with_suffix(".py")).load(path)


def names(path: Path, with_integers: bool) -> list[str]:
    """Those of one half of them."""
    return sorted(name for name, given in instances(path).items() if bool(given["n_integer"]) == with_integers)


def instance(path: Path, name: str, folder: Path | None = None) -> Model:
    """One of them, with its bounds as they are given. With a `folder`, its `problem` is the .nl file there."""
    loader, given = module_at(path.with_suffix(".py")), instances(path)[name]
    sign = -1.0 if given["sense"] == "max" else 1.0

    def symbolic(x: Any, functions: Any) -> tuple[Any, list[Any], list[Any]]:
        def value(tree: Any) -> Any:
            if isinstance(tree, float):
                return tree
            if tree[0] == "x":
                return x[tree[1]]
            if isinstance(tree[0], str):
                return getattr(functions, tree[0].replace("abs", "fabs"), abs)(value(tree[1]))
            return tree[0](value(tree[1]), value(tree[2]))  # Through `map`, a long sum would overflow the C stack.

        rows = [(low, value(loader.parse(text)), high) for low, text, high in given["constraints"]]
        g = [c - high for low, c, high in rows if high not in (None, low)]
        g += [low - c for low, c, high in rows if low not in (None, high)]
        return sign * value(loader.parse(given["objective"])), g, [c - low for low, c, high in rows if low == high]

    bounds = list(zip(given["lower"], given["upper"]))
    if folder is None:
        problem = _problem(loader.evaluator(given), bounds, sign, ineq_tol=TOLERANCE, integrality=given["integer"])
    else:
        problem = tabc.read_nl(folder / f"{name}.nl")
    return Model(problem, symbolic, sign * given["best"], _goal(sign * given["best"]))
