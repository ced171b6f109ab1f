"""Families of generated problems on which no constant has been tuned. Keep it so: they are only for checking.

The problems of one size share a model, and differ in its data.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import tabcpso_jax as tabc

PEAKS, WAVES = 30, 12
# The weights of an indefinite quadratic, Gaussian wells, plane waves and ripples; and whether it has equalities.
SMALL = {
    "quadratic": ((1, 0, 0, 0), True),
    "wells": ((0, 1, 0, 0), False),
    "waves": ((0.1, 0, 1, 0), True),
    "ripples": ((0.3, 0, 0, 1), False),
}


class Family(NamedTuple):
    """One model, and the data of its instances by their kind."""

    problem: tabc.Problem
    instances: dict[str, list[Any]]


def _objective(x: Any, data: dict[str, Any]) -> Any:
    wells = data["depths"] * jnp.exp(-jnp.mean(data["widths"] * (x - data["centres"]) ** 2, axis=1))
    waves, ripples = jnp.sin(data["waves"] @ x + data["phases"]), jnp.cos(data["ripples"] * (x - data["centres"][0]))
    return data["weights"] @ jnp.stack([x @ data["square"] @ x, -wells.max(), waves.sum(), ripples.sum()])


def _landscape(rng: np.random.Generator, n: int, weights: Any) -> dict[str, Any]:
    return {
        "weights": np.array(weights, float),
        "square": rng.normal(size=(n, n)),
        "centres": rng.uniform(-1, 1, (PEAKS, n)),
        "widths": 10 ** rng.uniform(0, 1.5, (PEAKS, n)),
        "depths": rng.uniform(1, 10, PEAKS),
        "waves": rng.normal(size=(WAVES, n)),
        "phases": rng.uniform(0, 7, WAVES),
        "ripples": rng.uniform(4, 9, n),
        "inside": rng.uniform(-0.7, 0.7, n),
    }


def small(count: int, n: int = 10) -> Family:
    """Under five indefinite quadratic inequalities, and for some kinds two such equalities."""

    def model(x: Any, data: dict[str, Any]) -> tabc.Values:
        rows = (data["rows"] @ x) @ x - (data["rows"] @ data["inside"]) @ data["inside"]
        return tabc.Values(_objective(x, data), rows[:5] - 0.5, data["equalities"] * rows[5:])

    def made(weights: Any, equalities: bool) -> dict[str, Any]:
        return _landscape(rng, n, weights) | {"rows": rng.normal(size=(7, n, n)), "equalities": float(equalities)}

    rng = np.random.default_rng(1)
    instances = {name: [made(*kind) for _ in range(count)] for name, kind in SMALL.items()}
    return Family(tabc.Problem(model, [(-1, 1)] * n, args=(instances["wells"][0],), eq_tol=1e-6), instances)


def large(count: int, n: int = 36) -> Family:
    """Smooth, with a bilinear inequality between each variable and the next."""

    def model(x: Any, data: dict[str, Any]) -> tabc.Values:
        waves = jnp.sin(data["waves"] @ x + data["phases"]).sum()
        rows = data["rows"] * (x[1:] * x[:-1] - data["inside"][1:] * data["inside"][:-1]) - 0.3
        return tabc.Values(data["weights"][0] * x @ data["square"] @ x + data["weights"][2] * waves, rows)

    rng = np.random.default_rng(2)
    instances = {
        name: [_landscape(rng, n, SMALL[name][0]) | {"rows": rng.normal(size=n - 1)} for _ in range(count)]
        for name in ("quadratic", "waves")
    }
    return Family(tabc.Problem(model, [(-1, 1)] * n, args=(instances["waves"][0],)), instances)


def mixed(count: int, n: int = 12) -> Family:
    """Switches that each allow a real variable, under two knapsacks and a quadratic inequality."""

    def model(x: Any, data: dict[str, Any]) -> tabc.Values:
        on, amount = x[:n], x[n:]
        fun = x @ data["square"] @ x + data["fixed"] @ on + data["weights"][2] * jnp.sin(3 * data["waves"] @ x).sum()
        return tabc.Values(
            fun, [amount - on, data["loads"] @ on - 0.5 * data["loads"].sum(axis=1), 2 - amount @ amount]
        )

    def made(weights: Any) -> dict[str, Any]:
        return _landscape(rng, 2 * n, weights) | {"fixed": rng.uniform(0, 2, n), "loads": rng.uniform(1, 9, (2, n))}

    rng = np.random.default_rng(3)
    instances = {name: [made(SMALL[name][0]) for _ in range(count)] for name in ("quadratic", "waves")}
    problem = tabc.Problem(model, [(0, 1)] * (2 * n), args=(instances["waves"][0],), integrality=np.arange(2 * n) < n)
    return Family(problem, instances)
