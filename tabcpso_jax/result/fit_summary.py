"""A fit's parameters with their errors, for the summary of its result."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .records import Answer, Fit

SHOWN, PAIRS, NOTABLE = 30, 6, 0.1  # Parameters; correlations; and the least of those that is worth a mention.


def with_error(value: float, error: float) -> str:
    """Such as "2.59 ± 0.19": two digits of the error, and the value to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.7g}" + " ± 0" * bool(error == 0)
    place = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    shift = 0 if -3 <= power <= 5 and place <= 0 else power
    digits = min(max(shift - place, 0), 15)
    both = " ± ".join(f"{own / 10.0**shift:.{digits}f}" for own in (value, error))
    return f"({both})e{shift:+d}" if shift else both


def parameters(result: Answer, fit: Fit) -> list[str]:
    """A line for each."""
    about, errors = result._about, np.sqrt(np.diag(fit.covariance))
    names, lines = about["variables"], []
    for name, value, error, held in itertools.islice(zip(names, about["fitted"], errors, fit.held), SHOWN):
        why = held or ("the data cannot fix it" if name in fit.unidentified else "")
        lines.append(
            f"{name:<{max(map(len, names[:SHOWN]))}}  {with_error(value, error)}"
            + f", with no error: {why}" * bool(why)
        )
    return lines + [f"and {len(names) - SHOWN} more"] * (len(names) > SHOWN)


def correlations(result: Answer, fit: Fit) -> str:
    """The strongest."""
    names, values = result._about["variables"], np.nan_to_num(np.triu(fit.correlation, 1))
    pairs = np.transpose(np.unravel_index(np.argsort(-np.abs(values), axis=None), values.shape))
    count = int(np.sum(np.abs(values) >= NOTABLE))
    shown = [f"{names[i]} with {names[j]} {values[i, j]:+.3f}" for i, j in pairs[: min(count, PAIRS)]]
    return ", ".join(shown + [f"and {count - PAIRS} more"] * (count > PAIRS))


def scatter(fit: Fit) -> str:
    """What the errors rest on."""
    rows = f"The residuals have {fit.dof:,} degree{'s' * (fit.dof != 1)} of freedom"
    if math.isnan(fit.scatter):
        return f"{rows}, so their scatter is not known." + " Give sigma to get errors." * (fit.sigma is None)
    if fit.sigma is None:
        return f"{rows}. The errors rest on their scatter, {fit.scatter:.3g}."
    return f"{rows}. They scatter by {fit.scatter:.3g} times sigma, which the errors take as true."
