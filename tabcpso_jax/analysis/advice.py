"""What to say of a search that found nothing feasible: what was seen, and the next step for that case."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problem.layout import Layout
from ..result.records import History

# Our own choices.
ROUNDING_MARGIN, TINY = 100, 1e-13  # A miss is rounding if it is within this many times the noise, or this small.
SINGLE = 1e-5  # Likewise in float32.
ALIKE = 0.01  # Two violations within this share are the same.
BRISK = 0.5  # Runs that come to one violation are still gaining only if it has been falling by this share.

FIND_CONFLICT = "tabc.find_conflict(problem) looks for constraints that cannot be met together."
NO_VALUE = (
    "No finite value was met: the functions gave NaN or infinity, or failed, at every point tried. That says "
    "nothing of feasibility. Narrow the bounds to where they are defined, or give an x0 there; "
    "or if that is only a small part of the box, give a large max_evals."
)


class Slopes(NamedTuple):
    """(m,) what is wrong with each constraint's slopes at the answer."""

    flat: np.ndarray
    noisy: np.ndarray
    single: bool = False  # the model computes in float32, though the search does not


class Failure(NamedTuple):
    """The evidence. Arrays of m are at the least violating point."""

    layout: Layout
    broken: np.ndarray  # (m,) by how much
    noise: np.ndarray  # (m,) of rounding
    violations: np.ndarray  # of each independent run
    history: History  # of the best run
    status: str
    barely_begun: bool
    slopes_fn: Callable[[], Slopes]


def _gained(history: History, share: float) -> bool:
    """Whether the violation was higher by this share half way through the run."""
    half_way = history.violation[2 * history.evals <= history.evals[-1]].min(initial=np.inf)
    return bool(half_way > (1 + share) * history.violation[-1])


def _cause(failure: Failure, worst: int) -> str:
    broken, more = failure.broken > 0, "max_time" if failure.status == "max_time" else "max_evals"
    if np.all(failure.broken <= np.maximum(ROUNDING_MARGIN * failure.noise, TINY)):
        if worst >= failure.layout.n_ineq:
            return "That is only rounding: raise eq_tol, or rescale the equality."
        return (
            "That is only rounding: the constraints can only just be met. Allow them some slack with ineq_tol, "
            "such as 1e-6; and if two inequalities stand for an equality, give it as eq."
        )
    if failure.status in ("running", "error"):
        return ""
    slopes = failure.slopes_fn()
    if slopes.noisy[broken].any():
        return (
            "Its value has noise. Give more max_evals, or an eq_tol or ineq_tol as large as the noise; or fix the "
            "model's random seed, or tighten its own tolerances."
        )
    if slopes.single and np.all(failure.broken <= SINGLE):
        return (
            "That is only rounding in float32, which jnp.mean uses for booleans. Write such a share as "
            "jnp.sum(...) / count, or allow some slack with ineq_tol or eq_tol."
        )
    if slopes.flat[worst]:
        return (
            "It has no slopes there, so nothing leads the search. Make it say by how much it is broken, without "
            "steps. An x0 that meets it also helps."
        )
    alike = int(np.sum(failure.violations <= (1 + ALIKE) * failure.violations.min()))
    met = 2 * alike > len(failure.violations) > 1  # Most runs came to the same violation.
    if failure.status != "converged" and _gained(failure.history, BRISK if met else ALIKE):
        return f"It was still gaining when it stopped: give it more time, with a larger {more}."
    if failure.barely_begun and not met:
        return f"The search had barely begun: give it more time, with a larger {more}."
    if 2 * alike < len(failure.violations):
        return (
            "The runs stalled at different violations, so a feasible point may well exist. Give more runs, a larger "
            "max_evals, narrower bounds or an x0."
        )
    return (
        f"{'The run' if len(failure.violations) == 1 else 'The runs'} stalled there, which suggests a true conflict. "
        + FIND_CONFLICT
    )


def of_no_value(finished: bool, caught: str) -> tuple[str, str]:
    """The flaw of a search in which no point has had one, and what to say, with the last exception `caught`."""
    said = NO_VALUE + f" The last exception was {caught}" * bool(caught)
    return ("failed", said) if finished else ("", "No point has a value yet.")


def least_violating(layout: Layout, broken: np.ndarray) -> str:
    """What the answer breaks most."""
    worst = int(np.argmax(broken))
    name = next(name for name, place in layout.rows.items() if place == worst)
    return f"The least violating breaks {name} by {broken[worst]:.3g}."


def of_failure(failure: Failure) -> str:
    """The sentences for a point that has finite values and is not feasible."""
    seen = f"No feasible point was found. {least_violating(failure.layout, failure.broken)}"
    return f"{seen} {_cause(failure, int(np.argmax(failure.broken)))}".strip()
