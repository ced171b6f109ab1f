"""How many of a model's digits mean something, from a few calls along a line.

As in Moré and Wild's ECNoise (2011), the noise is what is left once polynomials of a higher degree fit no better.
That alone would take a kink or a ripple for noise, so three of the points have a twin a hair away:

    the twins' slopes are wild                          noise at every scale
    they are smooth, but miss what the line does        steps: some of the value is rounded
    otherwise                                           exact, however it bends
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Our own choices. Lengths are in the variables' sizes.
SPAN, WIDE_SPAN = 1e-2, 0.3  # The second for a value that the first leaves unchanged.
HAIR = 1e-10
# Uneven, or rounding errors would form a pattern; and not from 0, where the search may have stopped on a kink.
PLACES = np.array([0.33, 0.41, 0.523, 0.594, 0.665, 0.787, 0.881, 1.0])
TWINNED = [0, 4, 7]
HIGHEST_DEGREE, NO_BETTER = 4, 2.0
WILD = 0.05  # A twin misses by this share of the noise.
SMOOTH = 5e-3  # The twins' slopes lie on a line, to this share of what they miss.
NEGLIGIBLE = 1e-10  # Noise under this share of a value's change over one size does not spoil the usual differences.
ROUNDINGS = 100  # Nor is noise under so many of float64's own the model's: on a plateau there is nothing else.
LONGEST_STEP = 0.1


class Reading(NamedTuple):
    """(1 + m,) what a line shows of each output."""

    noise: np.ndarray  # a standard deviation; 0 if it is exact
    step: np.ndarray  # the relative step that balances that against its curvature; 0 likewise
    wild: np.ndarray  # bool: it may differ from call to call
    flat: np.ndarray  # bool: it did not change at all


def hair(dtype: np.dtype) -> float:
    """How far a twin is."""
    return max(HAIR, 8 * float(np.finfo(dtype).eps))


def with_twins(along: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """How far along the line each point is, given a span times about the `PLACES`. The twins come last."""
    return np.concatenate([along, along[TWINNED] + hair(dtype)])


def _left_over(places: np.ndarray, y: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    terms = np.vander(places - places[TWINNED[1]], degree + 1, increasing=True)
    coefficients = np.linalg.lstsq(terms, y)[0]
    return np.sqrt(np.sum((y - terms @ coefficients) ** 2, axis=0) / (len(y) - degree - 1)), coefficients


@np.errstate(over="ignore", invalid="ignore")
def read(values: np.ndarray, along: np.ndarray, dtype: np.dtype) -> Reading:
    """From the values so far `along` the line and at the twins, one a row."""
    span = along[-1]
    values = np.where(np.isfinite(values).all(axis=0), values, 0.0)
    values, rounding = values - values[0], ROUNDINGS * np.finfo(float).eps * np.abs(values[0])
    y, twins = values[: len(PLACES)], values[len(PLACES) :] - values[TWINNED]
    left = np.stack([_left_over(along / span, y, degree)[0] for degree in range(1, HIGHEST_DEGREE + 1)])
    noise = np.take_along_axis(left, np.argmax(left <= NO_BETTER * left.min(axis=0), axis=0)[None], 0)[0]
    _, slope, curvature = _left_over(along / span, y, 2)[1]
    # Over so short a line, noise looks like a great curvature.
    change = np.maximum(np.abs(slope) / span, np.where(np.abs(curvature) > 100 * noise, np.abs(curvature), 0) / span**2)

    chord, slopes = y[-1] / (span - along[0]), twins / hair(dtype)
    missed, bent = np.abs(chord - np.array([1, 4, 1]) @ slopes / 6), np.abs(np.array([1, -2, 1]) @ slopes)
    wild = np.abs(slopes - chord).max(axis=0) * hair(dtype) > WILD * noise
    stepped = (bent <= SMOOTH * missed) & (missed * span > noise)
    rough = (wild | stepped) & (noise > np.maximum(NEGLIGIBLE * change, rounding))
    step = 2 * np.sqrt(noise / np.maximum(change, np.finfo(float).tiny + 4 * noise / LONGEST_STEP**2))
    rough &= np.isfinite(noise + step)
    return Reading(np.where(rough, noise, 0.0), np.where(rough, step, 0.0), wild & rough, ~values.any(axis=0))


def common_step(reading: Reading) -> float:
    """One relative step for all the outputs. A constraint that hardly changes here does not decide it alone."""
    own = reading.step[1:][reading.step[1:] > 0]
    return float(max(reading.step[0], np.median(own) if own.size else 0.0))
