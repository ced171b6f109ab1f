"""Twelve problems of the CEC 2020 real-world suite, as the organisers' code computes them.

The suite is by A. Kumar, G. Wu, M. Z. Ali, R. Mallipeddi, P. N. Suganthan and S. Das (Swarm and
Evolutionary Computation 56, 2020). Several differ from better-known problems of the same name.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tabcpso_jax.problem.layout import Values

from ._benchmark import Benchmark, arrays

ROOT2 = 2**0.5


def _log(value: Any, x: Any) -> Any:
    return arrays(x).log(abs(value) + 1e-8)


def heat_exchanger_1(x: Any) -> Values:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return Values(
        35 * x1**0.6 + 35 * x2**0.6,
        eq=[
            200 * x1 * x4 - x3,
            200 * x2 * x6 - x5,
            x3 - 1e4 * (x7 - 100),
            x5 - 1e4 * (300 - x7),
            x3 - 1e4 * (600 - x8),
            x5 - 1e4 * (900 - x9),
            x4 * (_log(x8 - 100, x) - _log(600 - x7, x)) - x8 + x7 + 500,
            x6 * (_log(x9 - x7, x) - float(np.log(600))) - x9 + x7 + 600,
        ],
    )


def heat_exchanger_2(x: Any) -> Values:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x
    return Values(
        (x1 / (120 * x4)) ** 0.6 + (x2 / (80 * x5)) ** 0.6 + (x3 / (40 * x6)) ** 0.6,
        eq=[
            x1 - 1e4 * (x7 - 100),
            x2 - 1e4 * (x8 - x7),
            x3 - 1e4 * (500 - x8),
            x1 - 1e4 * (300 - x9),
            x2 - 1e4 * (400 - x10),
            x3 - 1e4 * (600 - x11),
            x4 * (_log(x9 - 100, x) - _log(300 - x7, x)) - x9 - x7 + 400,
            x5 * (_log(x10 - x7, x) - _log(400 - x8, x)) - x10 + x7 - x8 + 400,
            x6 * (_log(x11 - x8, x) - float(np.log(100))) - x11 + x8 + 100,
        ],
    )


def reactor_network(x: Any) -> Values:
    sqrt = arrays(x).sqrt
    x1, x2, x3, x4, x5, x6 = x
    k1, k3 = 0.09755988, 0.0391908
    k2, k4 = 0.99 * k1, 0.9 * k3
    return Values(
        -x4,
        sqrt(x5) + sqrt(x6) - 4,
        [x1 + k1 * x2 * x5 - 1, x2 - x1 + k2 * x2 * x6, x3 + x1 + k3 * x3 * x5 - 1, x4 - x3 + x2 - x1 + k4 * x4 * x6],
    )


def haverly_pooling(x: Any) -> Values:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return Values(
        6 * x3 + 16 * x4 + 10 * (x5 + x6) - 9 * x1 - 15 * x2,
        [x9 * x7 + 2 * x5 - 2.5 * x1, x9 * x8 + 2 * x6 - 1.5 * x2],
        [x7 + x8 - x3 - x4, x1 - x7 - x5, x2 - x8 - x6, x9 * (x7 + x8) - 3 * x3 - x4],
    )


def process_design(x: Any) -> Values:
    x1, x2, x3 = x
    return Values(2 * x1 + x2 - x3, x2 + x3 - x1, x1 - 2 * arrays(x).exp(-x2))


def process_synthesis(x: Any) -> Values:
    x1, x2, x3, x4, x5, x6, x7 = x
    f = (x1 - 1) ** 22 + (x2 - 2) ** 2 + (x3 - 3) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2 + (x6 - 1) ** 2
    return Values(
        f - arrays(x).log(x7 + 1),
        [
            x1 + x2 + x3 + x4 + x5 + x6 - 5,
            x1**2 + x2**2 + x3**2 + x6**2 - 5.5,
            x1 + x4 - 1.2,
            x2 + x5 - 1.8,
            x3 + x6 - 2.5,
            x1 + x7 - 1.2,
            x2**2 + x5**2 - 1.64,
            x3**2 + x6**2 - 4.25,
            x3**2 + x5**2 - 4.64,
        ],
    )


def batch_plant(x: Any) -> Values:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return Values(
        250 * (x1 * x4**0.6 + x2 * x5**0.6 + x3 * x6**0.6),
        [
            40000 * x7 / x9 + 20000 * x8 / x10 - 6000,
            2 * x9 + 4 * x10 - x4,
            3 * x9 + 6 * x10 - x5,
            4 * x9 + 3 * x10 - x6,
            8 - x1 * x7,
            20 - x2 * x7,
            8 - x3 * x7,
            16 - x1 * x8,
            4 - x2 * x8,
            4 - x3 * x8,
        ],
    )


def speed_reducer(x: Any) -> Values:
    sqrt = arrays(x).sqrt
    x1, x2, x3, x4, x5, x6, x7 = x
    f = 0.7854 * x1 * x2**2 * (3.3333 * x3**2 + 14.9334 * x3 - 43.0934) - 1.508 * x1 * (x6**2 + x7**2)
    return Values(
        f + 7.477 * (x6**3 + x7**3) + 0.7854 * (x4 * x6**2 + x5 * x7**2),
        [
            27 - x1 * x2**2 * x3,
            397.5 - x1 * x2**2 * x3**2,
            1.93 - x2 * x3 * x6**4 / x4**3,
            1.93 - x2 * x3 * x7**4 / x5**3,
            10 * sqrt(16.91e6 + (745 * x4 / (x2 * x3)) ** 2) / x6**3 - 1100,
            10 * sqrt(157.5e6 + (745 * x5 / (x2 * x3)) ** 2) / x7**3 - 850,
            x2 * x3 - 40,
            5 - x1 / x2,
            x1 / x2 - 12,
            1.5 * x6 - x4 + 1.9,
            1.1 * x7 - x5 + 1.9,
        ],
    )


def spring(x: Any) -> Values:
    wire, coil, turns = x
    return Values(
        wire**2 * coil * (turns + 2),
        [
            1 - coil**3 * turns / (71785 * wire**4),
            (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2) - 1,
            1 - 140.45 * wire / (coil**2 * turns),
            (wire + coil) / 1.5 - 1,
        ],
    )


def pressure_vessel(x: Any) -> Values:
    shell, head, radius, length = 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]
    f = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return Values(
        f + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius,
        [
            0.0193 * radius - shell,
            0.00954 * radius - head,
            1296000 - np.pi * radius**2 * length - (4 / 3) * np.pi * radius**3,
            length - 240,
        ],
    )


def welded_beam(x: Any) -> Values:
    sqrt = arrays(x).sqrt
    x1, x2, x3, x4 = x
    load, span, young, shear = 6000.0, 14.0, 30e6, 12e6
    r = sqrt(x2**2 / 4 + (x1 + x3) ** 2 / 4)
    t1 = load / (ROOT2 * x1 * x2)
    t2 = load * (span + x2 / 2) * r / (2 * ROOT2 * x1 * x2 * r**2)
    buckling = 4.013 * young * sqrt(x3**2 * x4**6 / 30) / span**2
    buckling *= 1 - x3 / (2 * span) * (young / (4 * shear)) ** 0.5
    return Values(
        1.10471 * x1**2 * x2 + 0.04811 * x3 * x4 * (14 + x2),
        [
            sqrt(t1**2 + t1 * t2 * x2 / r + t2**2) - 13600,
            6 * load * span / (x4 * x3**2) - 30000,
            x1 - x4,
            6 * load * span**3 / (young * x3**2 * x4) - 0.25,
            load - buckling,
        ],
    )


def three_bar_truss(x: Any) -> Values:
    x1, x2 = x
    q = ROOT2 * x1**2 + 2 * x1 * x2
    return Values(
        100 * (2 * ROOT2 * x1 + x2), [2 * (ROOT2 * x1 + x2) / q - 2, 2 * x2 / q - 2, 2 / (x1 + ROOT2 * x2) - 2]
    )


# The model, its bounds, the indices of its integer variables, and the best known value.
_TABLE: list[tuple[Any, Any, Any, float]] = [
    (
        heat_exchanger_1,
        [(0, 10), (0, 200), (0, 100), (0, 200), (1000, 2e6), (0, 600), (100, 600), (100, 600), (100, 900)],
        (),
        189.31162966,
    ),
    (
        heat_exchanger_2,
        [(1e4, 819000), (1e4, 1131000), (1e4, 2049999.9999999998), *[(0, 0.05074)] * 3, (100, 200)]
        + [(100, 300)] * 3
        + [(100, 400)],
        (),
        7049.036954,
    ),
    (reactor_network, [(0, 1)] * 4 + [(1e-5, 16)] * 2, (), -0.38826043623),
    (haverly_pooling, [(0, 100), (0, 200), *[(0, 100)] * 4, (0, 200), (0, 100), (0, 200)], (), -400.0056),
    (process_design, [(0.5, 1.4), (0.5, 1.4), (0, 1)], (2,), 2.557654574),
    (process_synthesis, [(0, 100)] * 3 + [(0, 1)] * 4, (3, 4, 5, 6), 2.9248305537),
    (batch_plant, [(1, 3)] * 3 + [(250, 2500)] * 3 + [(6, 20), (4, 16), (40, 700), (10, 450)], (0, 1, 2), 53638.942722),
    (speed_reducer, [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)], (), 2994.4244658),
    (spring, [(0.05, 2), (0.25, 1.3), (2, 15)], (), 0.012665232788),
    (pressure_vessel, [(1, 99), (1, 99), (10, 200), (10, 200)], (0, 1), 6059.714335048436),
    (welded_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], (), 1.6702177263),
    (three_bar_truss, [(0, 1), (0, 1)], (), 263.89584338),
]
NAMES = [row[0].__name__ for row in _TABLE]


def get(name: str) -> Benchmark:
    """One problem of the suite, with the competition's budget."""
    model, bounds, whole, f_best = _TABLE[NAMES.index(name)]
    integrality = [i in whole for i in range(len(bounds))]
    budget = 100_000 if len(bounds) <= 10 else 200_000
    return Benchmark(name, "engineering", model, bounds, f_best, budget, integrality=integrality)
