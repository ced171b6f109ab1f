"""`least_squares`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..problem.problem import Problem
from ..result.result import Result
from .arguments import prepare
from .minimize import run


def least_squares(
    residuals: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    sigma: Any = None,
    loss: str | None = None,
    f_scale: float | None = None,
    **options: Any,
) -> Result:
    """Fit a model to data, with no starting guess, and give each parameter's standard error.

    Args:
        residuals: `residuals(x, *args)` gives the model less the data: an array, or a list or a dict of arrays, alone
            or in `Values`. Or a whole `Problem`.
        bounds: As for `Problem`, whose other arguments are taken too. With `jit=False`, `jac` is that of the residuals.
        sigma: The standard deviation of each residual, or one for all. It weighs them, and is taken as true.
            Without it the errors rest on the residuals' own scatter.
        loss: "linear", the default; or to resist outliers, SciPy's "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: The size of `residuals / sigma` at which such a loss begins to treat a row as an outlier; by default 1.
        **options: As for `minimize`.

    Returns:
        A result whose `fun` is the sum of squares of `residuals / sigma`, or of their loss. Its `fit` has the errors.

    Example:
        >>> import numpy as np
        >>> result = least_squares(lambda x: x[0] - np.array([1.0, 2.0, 6.0]), [(None, None)])
        >>> result.x.round(6), result.fit.stderr.round(3), result.fit.dof
        (array([3.]), array([1.528]), 2)
    """
    own = residuals._spec.loss if isinstance(residuals, Problem) else None
    given = {"sigma": sigma, "loss": "linear" if loss is None and own is None else loss, "f_scale": f_scale}
    return run(
        *prepare(residuals, bounds, {name: value for name, value in given.items() if value is not None} | options)
    )
