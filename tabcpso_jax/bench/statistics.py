"""Wilcoxon's and Friedman's tests over problems, by `scipy.stats`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .entries import Entry


class Wilcoxon(NamedTuple):
    """A signed-rank test. `plus` is the rank sum of the problems on which the first algorithm is better."""

    wins: int
    ties: int
    losses: int
    plus: float
    minus: float
    p: float


def difference(first: Entry, second: Entry, printed: bool) -> float | None:
    """By how much the first's mean is better; None if the pair says nothing.

    With `printed`, it is the plain difference of the means, as in the TABC-PSO paper. Otherwise flagged
    means and problems with no feasible point are left out, a published mean below the best known value
    counts as that value, and a difference within the printed digits, or within 1e-8, is a tie. Either way,
    a side with more infeasible runs loses by more than any difference of means.
    """
    pair = (first, second)
    if not printed and (not first.case.can_be_feasible or any("mean" in entry.flagged for entry in pair)):
        return None
    if any(entry.fun is None and "mean" not in entry.stats for entry in pair):
        return None
    rates = [entry.stats.get("feasible_rate", 1.0) for entry in pair]
    if rates[0] != rates[1]:
        return math.copysign(math.inf, rates[0] - rates[1])
    if rates[0] == 0:
        return None
    means, floor = [entry.stats["mean"] for entry in pair], first.case.f_best
    if printed:
        return float(means[1] - means[0])
    means = [mean if floor is None or entry.fun is not None else max(mean, floor) for mean, entry in zip(means, pair)]
    tie = max(1e-8, first.half_unit, second.half_unit)
    return 0.0 if abs(means[1] - means[0]) <= tie * (1 + 1e-9) else float(means[1] - means[0])


def wilcoxon(differences: Sequence[float]) -> Wilcoxon:
    """Two-sided, with ties dropped and the normal approximation, as the literature does it."""
    from scipy import stats

    gaps = np.array([gap for gap in differences if gap != 0])
    # Ranking first lets an infinite difference take part, and leaves the test as it is.
    signed = np.sign(gaps) * stats.rankdata(np.abs(gaps)) if gaps.size else gaps
    p = float(stats.wilcoxon(signed, method="approx", correction=False).pvalue) if gaps.size else 1.0
    wins, losses = signed[signed > 0], signed[signed < 0]
    return Wilcoxon(
        wins.size, len(differences) - gaps.size, losses.size, float(wins.sum()), float(abs(losses.sum())), p
    )


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's correction for testing several hypotheses."""
    order, corrected = np.argsort(p_values), np.zeros(len(p_values))
    corrected[order] = np.minimum(np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1)), 1.0)
    return corrected.tolist()


def friedman(blocks: Sequence[Sequence[Entry]], printed: bool) -> tuple[np.ndarray, float | None, int]:
    """Each algorithm's mean rank over the problems that all have, the test's p, and how many those are."""
    from scipy import stats

    scores = []
    for block in blocks:
        gaps = [[difference(one, other, printed) for other in block if other is not one] for one in block]
        if all(gap is not None for row in gaps for gap in row):
            scores.append(stats.rankdata([-np.sum(np.sign(np.array(row, float))) for row in gaps]))
    if not scores:
        return np.zeros(0), None, 0
    table = np.array(scores)
    testable = table.shape[1] >= 3 and len(table) >= 2 and np.ptp(table) > 0
    return table.mean(axis=0), float(stats.friedmanchisquare(*table.T).pvalue) if testable else None, len(table)
