"""The paper's sections II and III in plain Python, with slopes and tangents as it writes them.

The points that it leaves open are read as docs/method.md states.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np


@dataclass(eq=False)
class Point:
    x: np.ndarray
    f: float
    excess: np.ndarray  # Eq. 2
    scaled_v: float = 0.0  # Eq. 4
    slope: float = 0.0
    region: object = None

    @property
    def v(self):  # Eq. 3
        return self.excess.sum()


def evaluated(x, f, g, h, delta):
    excess = np.concatenate([np.maximum(g, 0), np.maximum(np.abs(h) - delta, 0)])
    return Point(x, f, excess) if math.isfinite(f) and np.isfinite(excess).all() else None


def region_of(slope, regions):
    """The p with tan(pi/2 p/regions) <= slope < tan(pi/2 (p + 1)/regions)."""
    edges = [1.0 if 2 * p == regions else math.tan(math.pi / 2 * p / regions) for p in range(1, regions)]
    return sum(slope >= edge for edge in edges)


@dataclass
class Machine:
    initial_regions: int
    arc_p: list = field(default_factory=list)
    arc_s: list = field(default_factory=list)
    second_stage: bool = False
    most_feasible: int = 0
    waited: int = 0
    regions: int = 0
    leaders: tuple = ()
    rules: set = field(default_factory=set)  # Which were used, so that a test can show that it met them all.

    def scale(self, points):
        low, high = min(p.f for p in points), max(p.f for p in points)
        worst = np.max([p.excess for p in points], axis=0)
        for p in points:
            f = (p.f - low) / (high - low) if high > low else 0.0  # Eq. 5
            v = p.scaled_v = np.mean([g / most if most else 0.0 for g, most in zip(p.excess, worst)])  # Eq. 4
            p.slope = (f - 1) / (v - 1) if v < 1 else 1.0 if f == 1 else math.inf

    def divide(self, points):
        if not self.second_stage:
            i_max, archived = math.ceil(100 / self.initial_regions), len(self.arc_p) + len(self.arc_s)
            i = next(i for i in range(1, i_max + 1) if archived * i_max <= i * 100)  # Eq. 7
            self.regions = min(self.initial_regions * i, 100)
            for p in points:
                p.region = (region_of(p.slope, self.regions), 0)
            return None
        self.regions = 50
        first = region_of(min((p for p in points if p.v == 0), key=lambda p: p.f).slope, 50)
        for p in points:
            whole = region_of(p.slope, 50)
            p.region = (whole, region_of(p.slope, 100) % 2 if first <= whole <= first + 2 else 0)
        return first

    def prune(self, points, cost, steepest_first):
        regions = sorted({p.region for p in points}, reverse=steepest_first)
        self.rules |= {"overflow"} if len(regions) > 50 else set()
        return [min((p for p in points if p.region == region), key=cost) for region in regions[:50]]

    def lead(self, points, first_region):
        if not self.arc_p:
            crowd = Counter(p.region for p in points)
            sparse = [p for p in self.arc_s if p.slope <= 1 and crowd[p.region] * len(crowd) <= len(points)]
            self.rules.add("sparse" if sparse else "least violating")
            return (min(sparse or self.arc_s, key=lambda p: p.scaled_v),) * 2
        best = min(self.arc_p, key=lambda p: p.f)
        if self.second_stage:
            others = [p for p in self.arc_s if p.f < best.f and first_region <= p.region[0] <= first_region + 2]
        else:
            others = [p for p in self.arc_s if p.slope <= best.slope]
        self.rules.add(f"stage {1 + self.second_stage}, {'two leaders' if others else 'one leader'}")
        return best, min(others, key=lambda p: p.scaled_v, default=best)

    def step(self, population):
        points = self.arc_p + self.arc_s + [p for p in population if p is not None]
        if not points:
            return
        self.scale(points)
        first_region = self.divide(points)
        self.arc_p = self.prune([p for p in points if p.v == 0], lambda p: p.f, steepest_first=True)
        self.arc_s = self.prune([p for p in points if p.v > 0], lambda p: p.scaled_v, steepest_first=False)
        self.leaders = self.lead(points, first_region)
        self.waited = 0 if len(self.arc_p) > self.most_feasible or not self.arc_p else self.waited + 1
        self.most_feasible = max(self.most_feasible, len(self.arc_p))
        if not self.second_stage and (len(self.arc_p) == 50 or self.waited == 10):
            self.rules.add("switch when full" if len(self.arc_p) == 50 else "switch after waiting")
            self.second_stage = True
