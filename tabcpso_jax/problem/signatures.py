"""What the user's functions can be called with."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with so many arguments, as far as its signature says."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def read_args(fun: Callable[..., Any], args: Any, ahead: int = 0) -> tuple[Any, ...]:
    """`args` as a tuple, to follow `x` and `ahead` other arguments.

    Anything but a tuple is one argument, as for SciPy's `minimize`. If `fun` cannot take that, a list is
    unpacked and None is no argument, as for its `differential_evolution`.
    """
    if isinstance(args, tuple) and not hasattr(args, "_fields"):
        return args
    if (args is None or isinstance(args, list)) and not takes(fun, ahead + 2):
        return tuple(args or ())
    return (args,)


def call(name: str, function: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> Any:
    """`function(x, *args)`, with a plain error if it cannot be called so."""
    try:
        return function(x, *args)
    except TypeError:
        if takes(function, 1 + len(args)):
            raise
    advice = (
        "All the variables arrive in x: write x[0] and x[1], or x['name'] with a dict of bounds. Data goes in args=."
        if not any(takes(function, count) for count in range(1, 1 + len(args)))
        else "fun, ineq and eq each get all of args, and SciPy's constraints only their own."
    )
    raise Miscalled(
        f"{name} takes {inspect.signature(function)}, but is called with x and {len(args)} of args. {advice}"
    )


class Miscalled(TypeError):
    """A function cannot take `x` and `args`."""
