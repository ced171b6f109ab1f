"""NIST's nonlinear fits: their models, and a reader of their files. It imports no JAX, so that a peer needs none."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


def _gauss(b: Any, x: Any, xp: Any) -> Any:
    peaks = (b[i] * xp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


def _rising(b: Any, x: Any, xp: Any) -> Any:
    return b[0] * (1 - xp.exp(-b[1] * x))


MODELS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "BoxBOD": _rising,
    "Chwirut2": lambda b, x, xp: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x, xp: b[0] * x ** b[1],
    "Gauss1": _gauss,
    "Gauss3": _gauss,
    "Kirby2": lambda b, x, xp: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos3": lambda b, x, xp: sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x, xp: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, xp: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, xp: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": _rising,
    "Misra1c": lambda b, x, xp: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Nelson": lambda b, x, xp: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
}


class Dataset(NamedTuple):
    """One file."""

    name: str
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray  # the far one
    values: np.ndarray  # certified, as are the next two
    errors: np.ndarray
    squares: float

    def residuals(self, b: Any, xp: Any = np) -> Any:
        """With this array library."""
        return MODELS[self.name](b, self.x, xp) - self.y

    @property
    def wide_box(self) -> np.ndarray:
        """From a thousandth to a thousand times each value."""
        return np.sort(self.values[:, None] * [1e-3, 1e3])


def read(folder: Path, name: str) -> Dataset:
    """Nelson's model is of the logarithm."""
    text = (folder / f"{name}.dat").read_text()
    start, _, values, errors = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.M)).T
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    squares = float(re.findall(r"Residual Sum of Squares: *(\S+)", text)[0])
    return Dataset(name, np.squeeze(x), np.log(y) if name == "Nelson" else y, start, values, errors, squares)


def digits(found: Any, certified: np.ndarray) -> float:
    """The fewest that are right, up to the 11 that are given."""
    return float(np.clip(-np.log10(np.nan_to_num(np.abs(found / certified - 1), nan=1).max() + 1e-11), 0, 11))
