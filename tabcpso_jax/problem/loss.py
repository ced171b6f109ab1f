"""From a fit's residuals to its objective: their weights, and SciPy's robust losses.

fun = f_scale^2 sum rho(z)        z = (residual / sigma / f_scale)^2
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .inputs import numbers as as_numbers
from .inputs import unmasked

SHOWN_ROWS = 8


def _huber(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(xp.maximum(z, 1))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.where(z <= 1, 1, 0 * z)


# Each gives rho, rho', and rho' + 2 z rho'', which is half its curvature in the residual.
_LOSSES: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "linear": lambda z, xp: (z, 1.0, 1.0),
    "soft_l1": lambda z, xp: (2 * z / (xp.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": _huber,
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda z, xp: (xp.arctan(z), 1 / (1 + z**2), (1 - 3 * z**2) / (1 + z**2) ** 2),
}


def rows_named(mask: np.ndarray) -> str:
    """Such as "rows 3 and 17", from a mask in the residuals' shape."""
    names = [str(at[0] if len(at) == 1 else tuple(at)) for at in np.argwhere(np.atleast_1d(mask))[:SHOWN_ROWS].tolist()]
    names += [f"{more:,} more"] if (more := int(mask.sum()) - len(names)) else []
    return f"rows {', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else f"row {names[0]}"


@dataclass(frozen=True, eq=False)
class Loss:
    """Checked arguments of `least_squares`."""

    name: str
    f_scale: float
    sigma: np.ndarray | None

    @staticmethod
    def read(name: Any, f_scale: Any, sigma: Any) -> Loss:
        """Or an error."""
        if not isinstance(name, str) or name not in _LOSSES:
            raise ValueError(f"loss is {name!r}. Choose from {', '.join(_LOSSES)}.")
        if not isinstance(f_scale, numbers.Real) or not 0 < float(f_scale) < np.inf:
            raise ValueError(f"f_scale is {f_scale!r}. Give a positive number: the residual at which outliers begin.")
        if sigma is not None:
            sigma = np.array(as_numbers(unmasked(sigma), "sigma"))
            if (bad := ~((sigma > 0) & (sigma < np.inf))).any():
                where = f" in {rows_named(bad)}" * bool(sigma.ndim)
                raise ValueError(f"sigma is {sigma[bad].flat[0]}{where}. Give positive, finite standard deviations.")
        return Loss(name, float(f_scale), sigma)

    @property
    def robust(self) -> bool:
        """Whether it is more than the sum of squares."""
        return self.name != "linear"

    def weights(self, shape: tuple[int, ...]) -> np.ndarray:
        """1 / sigma, flat, for residuals of this shape; or one number for all."""
        if self.sigma is None or not self.sigma.ndim:
            return 1 / np.asarray(1.0 if self.sigma is None else self.sigma)
        if not shape:  # A model that gives up may return a bare NaN.
            return np.ones(())
        try:
            return 1 / np.broadcast_to(self.sigma, shape).ravel()
        except ValueError:
            raise ValueError(
                f"sigma has shape {self.sigma.shape}, but the residuals have {shape}. Give one number, or one for "
                "each. For correlated errors, whiten the residuals yourself and give sigma=1."
            ) from None

    def terms(self, r: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The objective over the last axis of weighted residuals, and each one's factors for slope and curvature."""
        rho, slope, curvature = _LOSSES[self.name]((r / self.f_scale) ** 2 if self.robust else r * r, xp)
        return (self.f_scale**2 if self.robust else 1) * xp.sum(rho, axis=-1), slope, curvature
