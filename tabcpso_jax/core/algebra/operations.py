"""What a node can compute, with its first and second derivatives. Values take NumPy or `jax.numpy` as `xp`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    """A smooth one, of one argument. It has the name that JAX's programs or NumPy give it."""

    slope_fn: Callable[[Any, Any], Any]  # of the argument and the value
    curvature_fn: Callable[[Any, Any, Any], Any]  # of those and the slope
    direction: int = 0  # 1 if it rises wherever it is defined, and -1 if it falls
    bend: int = 0  # 1 if it is convex there, and -1 if it is concave
    values: tuple[float, float] = (-np.inf, np.inf)


FUNCTIONS = {
    "exp": Function(lambda _, v: v, lambda _, __, s: s, 1, 1, (0, np.inf)),
    "expm1": Function(lambda _, v: v + 1, lambda _, __, s: s, 1, 1, (-1, np.inf)),
    "log": Function(lambda u, _: 1 / u, lambda _, __, s: -s * s, 1, -1),
    "log10": Function(lambda u, _: 1 / (np.log(10) * u), lambda u, _, s: -s / u, 1, -1),
    "log1p": Function(lambda u, _: 1 / (1 + u), lambda _, __, s: -s * s, 1, -1),
    "logistic": Function(lambda _, v: v * (1 - v), lambda _, v, s: s * (1 - 2 * v), 1, 0, (0, 1)),
    "sin": Function(lambda u, _: np.cos(u), lambda _, v, __: -v, values=(-1, 1)),
    "cos": Function(lambda u, _: -np.sin(u), lambda _, v, __: -v, values=(-1, 1)),
    "tan": Function(lambda _, v: 1 + v * v, lambda _, v, s: 2 * v * s),
    "asin": Function(lambda u, _: (1 - u * u) ** -0.5, lambda u, _, s: u * s**3, 1),
    "acos": Function(lambda u, _: -((1 - u * u) ** -0.5), lambda u, _, s: u * s**3, -1),
    "atan": Function(lambda u, _: 1 / (1 + u * u), lambda u, _, s: -2 * u * s * s, 1),
    "sinh": Function(lambda u, _: np.cosh(u), lambda _, v, __: v, 1),
    "cosh": Function(lambda u, _: np.sinh(u), lambda _, v, __: v, 0, 1, (1, np.inf)),
    "tanh": Function(lambda _, v: 1 - v * v, lambda _, v, s: -2 * v * s, 1, 0, (-1, 1)),
    "asinh": Function(lambda u, _: (u * u + 1) ** -0.5, lambda u, _, s: -u * s**3, 1),
    "acosh": Function(lambda u, _: (u * u - 1) ** -0.5, lambda u, _, s: -u * s**3, 1, -1, (0, np.inf)),
    "atanh": Function(lambda u, _: 1 / (1 - u * u), lambda u, _, s: 2 * u * s * s, 1),
}


class Operation(NamedTuple):
    """Of two arguments, a and b. The derivatives are functions of those and of the value."""

    value_fn: Callable[[Any, Any, Any], Any]  # of `xp` and the arguments
    slopes_fn: Callable[[Any, Any, Any], tuple[Any, Any]] = lambda *_: (0.0, 0.0)
    curvatures_fn: Callable[[Any, Any, Any], tuple[Any, Any, Any]] = lambda *_: (0.0, 0.0, 0.0)  # aa, ab and bb
    curved: tuple[int, int, int] = (0, 0, 0)  # which of those can be other than 0


def _of_function(name: str, own: Function) -> Operation:
    def value(xp: Any, a: Any, _: Any) -> Any:
        return 1 / (1 + xp.exp(-a)) if name == "logistic" else getattr(xp, name)(a)

    return Operation(
        value,
        lambda a, _, v: (own.slope_fn(a, v), 0.0),
        lambda a, _, v: (own.curvature_fn(a, v, own.slope_fn(a, v)), 0.0, 0.0),
        (1, 0, 0),
    )


def _log(a: Any) -> Any:
    return np.log(np.where(a == 0, 1.0, a))


def _of_atan2(a: Any, b: Any, _: Any) -> tuple[Any, Any, Any]:
    across = 2 * a * b / (square := (a * a + b * b) ** 2)
    return -across, (a * a - b * b) / square, across


# These have no slope where they are continuous. The "gate" is a times b, and 0 where a is, even if b has no value.
JUMPS = {
    "floor": Operation(lambda xp, a, _: xp.floor(a)),
    "rint": Operation(lambda xp, a, _: xp.rint(a)),
    "sign": Operation(lambda xp, a, _: xp.sign(a)),
    "gate": Operation(lambda xp, a, b: xp.where(a == 0, 0.0, a * b), lambda a, *_: (0.0, a)),
}
OPERATIONS = {
    **{name: _of_function(name, own) for name, own in FUNCTIONS.items()},
    **JUMPS,
    "rounded": Operation(lambda _, a, __: a, lambda *_: (1.0, 0.0)),
    "threshold": Operation(lambda _, a, __: a),  # Of `sorting`. A graph puts its value in the place of a.
    "max": Operation(lambda xp, a, b: xp.maximum(a, b), lambda a, b, _: (own := (1 + np.sign(a - b)) / 2, 1 - own)),
    "product": Operation(lambda _, a, b: a * b, lambda a, b, _: (b, a), lambda *_: (0.0, 1.0, 0.0), (0, 1, 0)),
    "quotient": Operation(
        lambda _, a, b: a / b, lambda _, b, v: (1 / b, -v / b), lambda _, b, v: (0.0, -(b**-2), 2 * v / b**2), (0, 1, 1)
    ),
    "atan2": Operation(
        lambda xp, a, b: xp.atan2(a, b),
        lambda a, b, _: (b / (a * a + b * b), -a / (a * a + b * b)),
        _of_atan2,
        (1, 1, 1),
    ),
    "power": Operation(
        lambda _, a, b: a**b,
        lambda a, b, v: (b * a ** (b - 1), v * _log(a)),
        lambda a, b, v: (b * (b - 1) * a ** (b - 2), a ** (b - 1) * (1 + b * _log(a)), v * _log(a) ** 2),
        (1, 1, 1),
    ),
    # A graph tells these two from other powers.
    "square": Operation(lambda _, a, __: a * a, lambda a, *_: (2 * a, 0.0), lambda *_: (2.0, 0.0, 0.0), (1, 0, 0)),
    "fixed power": Operation(
        lambda _, a, b: a**b,
        lambda a, b, _: (b * a ** (b - 1), 0.0),
        lambda a, b, _: (b * (b - 1) * a ** (b - 2), 0.0, 0.0),
        (1, 0, 0),
    ),
}
