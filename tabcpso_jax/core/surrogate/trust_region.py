"""A local search that needs no differences: a trust region on polynomials fitted to the points paid for.

Each iteration asks for one trial, where the fits are best, and for some points of a `design`. The trial is judged with
an allowance for noise, as by Sun and Nocedal (2023):

    ratio = (actual reduction + ALLOWANCE noise) / (predicted reduction + ALLOWANCE noise)

So where single values can no longer tell, the centre follows the fits, and these improve with every point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from . import design, regression, subproblem
from .regression import Fit

# Tuned by trial.
WIDEST = 0.4  # The largest radius, in box widths.
POINTS, POINTS_PER_VARIABLE = 600, 9  # A fit reads the more of these: half the nearest, and half from all the rest.
ALLOWANCE, POOR, GOOD = 2.0, 0.1, 0.6
MERIT_MARGIN, LEAST_WEIGHT = 1.5, 0.05  # A weight exceeds its multiplier by this, and is this much in any case.
IDLE_SHARE = 0.5  # An iteration is idle if it predicts less than this share of the noise.
AT_THE_EDGE, HELD_BACK = 0.9, 0.25  # A step this long is held back by the radius, and is only so much idle.
MEAN_MARGIN = 2.5  # Standard errors by which a noisy constraint's mean is kept inside its limit.
AROUND, SPANNED = 3.0, 0.1  # Points within so many radii will do for a first fit if they spread this far every way.
STIFF = 4.0  # A variable's radius narrows if it curves over this many times as much as the median one.


class Setting(NamedTuple):
    """What stays the same through a search. Points are in the search form, and the objective is minimised."""

    box: np.ndarray  # (2, n)
    width: np.ndarray  # (n,) each variable's scale; 0 if it is held
    whole: np.ndarray  # (n,) bool
    limits: np.ndarray  # (2, m) of the constraints
    noise: np.ndarray  # (1 + m,) as it is thought to be
    most_noise: np.ndarray  # (1 + m,) that a fit may find
    random: np.ndarray  # (1 + m,) bool: the same point gives other values
    repeats: int  # of the calls whose mean will have to meet the limits


class Region(NamedTuple):
    """A search under way."""

    centre: np.ndarray  # (n,)
    drawn: np.ndarray  # (1 + m,) the call at the centre
    radius: float  # in widths
    shape: np.ndarray  # (n,) each variable's share of that
    points: np.ndarray  # (k, n) that are wanted, the trial first
    fitted: np.ndarray  # (1 + m,) the values at the centre, by the fits
    noise: np.ndarray  # (1 + m,) by the fits
    aim: np.ndarray  # (2, m) the limits, with margins
    weights: np.ndarray  # (1 + m,) of the merit function
    binding: np.ndarray  # (m,) bool: the constraints that hold the trial
    predicted: float  # its reduction; NaN if the first point is no trial
    idle: float  # iterations in a row
    iterations: int

    def merit(self, y: np.ndarray) -> float:
        """The l1 merit function."""
        with np.errstate(invalid="ignore"):  # A constraint may be -inf.
            broken = np.fmax(np.fmax(y[1:] - self.aim[1], self.aim[0] - y[1:]), 0.0)
        return float(y[0] + self.weights[1:] @ broken) if np.isfinite(y[0]) else np.inf

    @property
    def resolution(self) -> float:
        """The noise of the merit function."""
        return float(np.linalg.norm(self.weights * self.noise))


def start(setting: Setting, x: np.ndarray, y: np.ndarray, radius: float, shape: np.ndarray | float) -> Region:
    """A search from a point whose values are known. It wants no points yet."""
    weights = np.concatenate([[1.0], np.zeros(len(y) - 1)])
    where = x, y, min(radius, WIDEST), shape * np.ones(len(x)), np.zeros((0, len(x)))
    return Region(*where, y, setting.noise, setting.limits, weights, weights[1:] > 0, np.nan, 0, 0)


def _reach(region: Region, setting: Setting) -> np.ndarray:
    return region.radius * region.shape * setting.width


def _steps(region: Region, setting: Setting, x: np.ndarray) -> np.ndarray:
    """Points as steps from the centre, in radii, without the variables that are held."""
    free = setting.width > 0
    return (x - region.centre)[..., free] / _reach(region, setting)[free]


def _length(region: Region, setting: Setting, x: np.ndarray) -> float:
    return float(np.abs(_steps(region, setting, x)).max())


def reviewed(region: Region, setting: Setting, trial: np.ndarray, y: np.ndarray) -> Region:
    """The region after its trial gave `y`."""
    # The fits may promise nothing of a trial that was rounded, and one lucky call must not outweigh them.
    if np.isnan(region.predicted) or (region.predicted == 0 and np.any(setting.whole & (trial != region.centre))):
        return region
    length, allowance = _length(region, setting, trial), ALLOWANCE * region.resolution
    actual, predicted = region.merit(region.fitted) - region.merit(y) + allowance, region.predicted + allowance
    if not actual >= POOR * predicted:
        return region._replace(radius=region.radius * float(np.clip(length, 0.5, 1)) / 2)
    growth = 2.0 if actual >= GOOD * predicted and length > AT_THE_EDGE else 1.0
    return region._replace(centre=trial, drawn=y, radius=min(growth * region.radius, WIDEST))


def _fits(region: Region, setting: Setting, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, list[Fit]]:
    """The outputs that can matter within the region, and their fits."""
    free = setting.width > 0
    if not np.all(x == region.centre, axis=1).any():  # It has been forgotten.
        x, y = np.vstack([x, region.centre]), np.vstack([y, region.drawn])
    usable = np.isfinite(y[:, 0]) & np.all(x[:, ~free] == region.centre[~free], axis=1)
    d, y = _steps(region, setting, x[usable]), y[usable]
    distance, n = np.linalg.norm(d, axis=1), d.shape[1]
    order, half = np.argsort(distance, kind="stable"), max(POINTS, POINTS_PER_VARIABLE * n) // 2
    nearest = np.concatenate([order[:half], order[half :: max(1, (len(order) - 1) // half)]])
    d, y, distance = d[nearest], y[nearest], distance[nearest]
    near = y[distance <= max(2 * np.sqrt(n), distance[min(3 * n, len(d) - 1)]), 1:]
    with np.errstate(invalid="ignore"):
        least, most = near.min(axis=0), near.max(axis=0)
        matters = (2 * most - least >= setting.limits[1]) | (2 * least - most <= setting.limits[0])
    matters &= np.isfinite(least) & np.isfinite(most)
    rows, terms, fits = np.flatnonzero(np.concatenate([[True], matters])), regression.features(d), []
    for row in rows:
        own = np.isfinite(y[:, row])
        fits.append(
            regression.fit(d[own], terms[own], y[own, row], setting.noise[row], region.radius, setting.most_noise[row])
        )
    return rows, fits


def _margins(setting: Setting, rows: np.ndarray, fits: list[Fit], d: np.ndarray, luck: float) -> np.ndarray:
    """How far inside its limits each constraint is aimed. A rounded value is tried nearer or further, by `luck`."""
    margins = np.zeros(len(setting.noise))
    for row, fit in zip(rows, fits):
        if setting.random[row]:
            margins[row] = MEAN_MARGIN * np.hypot(fit.doubt(0 * d), fit.noise / np.sqrt(setting.repeats))
        else:
            margins[row] = luck * np.hypot(fit.doubt(d), fit.noise)
    margins = np.minimum(margins[1:], (setting.limits[1] - setting.limits[0]) / 2)
    return setting.limits + np.stack([margins, -margins])


def _placed(region: Region, setting: Setting, d: np.ndarray) -> np.ndarray:
    """The points of the box nearest to these steps."""
    free = setting.width > 0
    x = np.tile(region.centre, (len(d), 1))
    x[:, free] += d * _reach(region, setting)[free]
    x = np.clip(np.where(setting.whole, np.round(x) + 0.0, x), *setting.box)
    for bound in setting.box:
        x = np.where(free & (np.abs(x - bound) < subproblem.ACTIVE * _reach(region, setting)), bound, x)
    return x


def _step(
    region: Region, setting: Setting, rows: np.ndarray, fits: list[Fit], rng: np.random.Generator
) -> tuple[Region, np.ndarray]:
    """The region with its new fitted values, merit function and trial; and the multipliers of the `rows`."""
    free, coefficients = setting.width > 0, np.stack([fit.coefficients for fit in fits])
    reach, whole = _reach(region, setting)[free], setting.whole[free]
    longest = np.where(whole, np.maximum(1 / reach, 1), 1.0)
    box = np.clip((setting.box - region.centre)[:, free] / reach, -longest, longest)
    luck = rng.uniform(0.5, 2) if setting.random.any() else rng.uniform(-0.5, 1.5)
    d = subproblem.solve(coefficients, setting.limits[:, rows[1:] - 1], box, np.zeros(len(reach))).d
    aim = _margins(setting, rows, fits, d, luck)
    limits, held = aim[:, rows[1:] - 1], np.zeros(len(rows) - 1)
    if whole.any():
        # A trial with room to spare has no multipliers, but what the centre's own integers break must still weigh.
        held = subproblem.solve(coefficients, limits, np.where(whole, 0.0, box), 0 * d).multipliers
        # Rounding at random lets a constraint that lies between two values be met in some iterations.
        box = np.where(whole, np.floor(d * reach + rng.uniform(0.1, 0.9, len(d))) / reach, box)
    d, multipliers = subproblem.solve(coefficients, limits, box, d)
    multipliers = np.maximum(multipliers, held)

    unit, weights, noise = subproblem.units(coefficients), np.zeros(len(region.noise)), setting.noise.copy()
    weights[rows] = np.concatenate([[1.0], MERIT_MARGIN * multipliers + LEAST_WEIGHT * unit[0] / unit[1:]])
    fitted, there = region.drawn.copy(), region.drawn.copy()
    fitted[rows], there[rows] = coefficients[:, 0], coefficients @ regression.features(d[None])[0]
    noise[rows] = [fit.noise for fit in fits]
    region = region._replace(
        points=_placed(region, setting, d[None]), fitted=fitted, noise=noise, aim=aim, weights=weights
    )
    predicted = max(region.merit(fitted) - region.merit(there), 0.0)
    binding = np.isin(np.arange(len(weights) - 1), rows[1:][multipliers > 0] - 1)
    return region._replace(predicted=predicted, binding=binding), np.concatenate([[1.0], multipliers])


def _reshaped(region: Region, setting: Setting, fits: list[Fit], multipliers: np.ndarray) -> np.ndarray:
    """The shape in which no variable is far stiffer than the others."""
    free, shape = setting.width > 0, region.shape.copy()
    squares = slice(1 + free.sum(), 1 + 2 * free.sum())
    curvature = multipliers @ np.abs([fit.coefficients[squares] for fit in fits])
    doubt = multipliers @ np.sqrt([np.diag(fit.covariance)[squares] for fit in fits])
    usual = np.sort(curvature + doubt)[(len(doubt) - 1) // 2] + region.resolution
    shape[free] *= np.where(curvature - doubt > STIFF * usual, 0.6, np.where(curvature + doubt <= usual, 1.2, 1.0))
    return np.where(setting.whole, 1.0, np.minimum(shape, 1.0))


def _candidates(
    region: Region, setting: Setting, x: np.ndarray, failed: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For the design, but not those whose nearest call has failed. An integer moves by at least a half."""
    free = setting.width > 0
    reach = _reach(region, setting)[free]
    stretch = np.where(setting.whole[free], np.maximum(0.5 / reach, 1), 1)
    places = _placed(region, setting, design.candidates(len(reach), rng) * stretch)
    safe = ~failed[KDTree(x[:, free] / reach).query(places[:, free] / reach)[1]] if failed.any() else failed
    return places[safe] if safe.any() else places


def proposed(
    region: Region, setting: Setting, x: np.ndarray, y: np.ndarray, designed: int, rng: np.random.Generator
) -> Region:
    """The region with a trial and so many `designed` points, given all the points so far and their values."""
    rows, fits = _fits(region, setting, x, y)
    region, multipliers = _step(region, setting, rows, fits, rng)
    held_back = _length(region, setting, region.points[0]) > AT_THE_EDGE and region.radius < WIDEST
    idle = region.idle + (HELD_BACK if held_back else 1) if region.predicted <= IDLE_SHARE * region.resolution else 0
    if designed:
        places = _candidates(region, setting, x, np.isnan(y[:, 0]), rng)
        picked = design.chosen(fits, multipliers, _steps(region, setting, places), designed, setting.random.any())
        region = region._replace(points=np.concatenate([region.points, places[picked]]))
    shape = _reshaped(region, setting, fits, multipliers)
    return region._replace(shape=shape, idle=idle, iterations=region.iterations + 1)


def opened(region: Region, setting: Setting, x: np.ndarray) -> Region:
    """The region that wants a step along each axis, either way, unless the points `x` lie around it already."""
    free, reach = setting.width > 0, _reach(region, setting)
    d = _steps(region, setting, x[np.all(x[:, ~free] == region.centre[~free], axis=1)])
    d = d[np.abs(d).max(axis=1) <= AROUND]
    if len(d) > free.sum() and np.linalg.svd(d, compute_uv=False)[-1] > SPANNED:
        return region
    steps = np.diag(np.where(setting.whole[free], np.maximum(1 / reach[free], 1), 1.0))
    points = _placed(region, setting, np.concatenate([steps, -steps]))
    return region._replace(points=points[np.any(points != region.centre, axis=1)])
