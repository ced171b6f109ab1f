"""Problems with several objectives: MW1 to MW14, and four designs. Each gives the values that pymoo's does.

MW is by Z. Ma and Y. Wang (IEEE Transactions on Evolutionary Computation 23, 2019), here with 15 variables. The first
one or two say where on the front a point is, and the rest how far behind it, by a `distance` of at least 1. The designs
are by Osyczka and Kundu (1995), Tanaka and others (1995), Jain and Deb (2014) and Deb and Srinivasan (2006).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tabcpso_jax.problem.layout import Values

from ._benchmark import Benchmark, arrays

N, ROOT2, PI, BUDGET = 15, 2**0.5, np.pi, 60_000


def _biased(x: Any, k: int = 2) -> Any:
    miss = x[k - 1 :] ** (N - k) - 0.5 - np.arange(k - 1, N) / (2 * N)
    return 1 + (1 - arrays(x).exp(-10 * miss**2)).sum()


def _multimodal(x: Any, k: int = 2) -> Any:
    z = 1 - arrays(x).exp(-10 * (x[k - 1 :] - np.arange(k - 1, N) / N) ** 2)
    return 1 + (0.1 / N * z**2 + 1.5 - 1.5 * arrays(x).cos(2 * PI * z)).sum()


def _linked(x: Any, k: int = 2) -> Any:
    return 1 + 2 * ((x[k - 1 :] + (x[k - 2 : -1] - 0.5) ** 2 - 1) ** 2).sum()


def _on_a_circle(x: Any, distance: Any, squared_radius: float = 1.0) -> tuple[Any, Any, Any]:
    """Two objectives, and their angle."""
    a, b = distance * x[0], distance * arrays(x).sqrt(abs(squared_radius - x[0] ** 2))
    return a, b, arrays(x).arctan2(b, a)


def mw1(x: Any) -> Values:
    a, b = x[0], _biased(x) - 0.85 * x[0]
    return Values([a, b], a + b - 1 - 0.5 * arrays(x).sin(2 * PI * ROOT2 * (b - a)) ** 8)


def mw2(x: Any) -> Values:
    a, b = x[0], _multimodal(x) - x[0]
    return Values([a, b], a + b - 1 - 0.5 * arrays(x).sin(3 * PI * ROOT2 * (b - a)) ** 8)


def mw3(x: Any) -> Values:
    a, b = x[0], _linked(x) - x[0]
    wave = arrays(x).sin(0.75 * PI * ROOT2 * (b - a))
    return Values([a, b], [a + b - 1.05 - 0.45 * wave**6, 0.85 - a - b + 0.3 * wave**2])


def mw4(x: Any) -> Values:
    distance = _biased(x, 3)
    a, b, c = distance * (1 - x[0]) * (1 - x[1]), distance * (1 - x[0]) * x[1], distance * x[0]
    return Values([a, b, c], a + b + c - 1 - 0.4 * arrays(x).sin(2.5 * PI * (c - a - b)) ** 8)


def mw5(x: Any) -> Values:
    (a, b, angle), sin = _on_a_circle(x, _biased(x)), arrays(x).sin
    squared, wave = a**2 + b**2, sin(6 * (PI / 2 - 2 * abs(angle - PI / 4)) ** 3)
    outer = squared - (1.7 - 0.2 * sin(2 * angle)) ** 2
    return Values([a, b], [outer, (1 + 0.5 * wave) ** 2 - squared, (1 - 0.45 * wave) ** 2 - squared])


def mw6(x: Any) -> Values:
    a, b, angle = _on_a_circle(x, _multimodal(x), 1.1**2)
    wave = arrays(x).cos(6 * angle**4) ** 10
    return Values([a, b], (a / (1 + 0.15 * wave)) ** 2 + (b / (1 + 0.75 * wave)) ** 2 - 1)


def mw7(x: Any) -> Values:
    a, b, angle = _on_a_circle(x, _linked(x))
    squared, wave = a**2 + b**2, arrays(x).sin(4 * angle)
    return Values([a, b], [squared - (1.2 + 0.4 * wave**16) ** 2, (1.15 - 0.2 * wave**8) ** 2 - squared])


def mw8(x: Any) -> Values:
    xp, distance, (up, across) = arrays(x), _multimodal(x, 3), PI / 2 * x[:2]
    fun = [distance * xp.cos(up) * xp.cos(across), distance * xp.cos(up) * xp.sin(across), distance * xp.sin(up)]
    return Values(fun, distance**2 - (1.25 - 0.5 * xp.sin(6 * up) ** 2) ** 2)


def mw9(x: Any) -> Values:
    distance = _biased(x)
    a, b = distance * x[0], distance * (1 - x[0] ** 0.6)
    inner = (1 - 0.64 * a**2 - b) * (1 - 0.36 * a**2 - b)
    outer = (1.35**2 - (a + 0.35) ** 2 - b) * (1.15**2 - (a + 0.15) ** 2 - b)
    return Values([a, b], arrays(x).minimum(inner, outer))


def _between(a: Any, b: Any, first: tuple[float, float], second: tuple[float, float]) -> Any:
    """Negative between two parabolas, each given by its height and its bend."""
    return (first[0] - first[1] * a**2 - b) * (second[0] - second[1] * a**2 - b)


def mw10(x: Any) -> Values:
    distance, place = _multimodal(x), x[0] ** N
    a, b = distance * place, distance * (1 - place**2)
    return Values(
        [a, b], [-_between(a, b, (2, 4), (2, 8)), _between(a, b, (2, 2), (2, 16)), _between(a, b, (1, 1), (1.2, 1.2))]
    )


def mw11(x: Any) -> Values:
    a, b, _ = _on_a_circle(x, _linked(x), 2.0)
    return Values(
        [a, b],
        [
            -_between(a, b, (3, 1), (3, 2)),
            _between(a, b, (3, 0.625), (3, 7)),
            -_between(a, b, (1.62, 0.18), (1.125, 0.125)),
            _between(a, b, (2.07, 0.23), (0.63, 0.07)),
        ],
    )


def mw12(x: Any) -> Values:
    distance, sin = _biased(x), arrays(x).sin
    a, b = distance * x[0], distance * (0.85 - 0.8 * x[0] - 0.08 * abs(sin(3.2 * PI * x[0])))

    def under(height: float, slope: float, width: float) -> Any:
        return height - slope * a - b + 0.08 * sin(2 * PI * (b / height - a / width))

    return Values([a, b], [-under(1, 0.625, 1.6) * under(1.4, 0.875, 1.6), under(1, 0.8, 1.5) * under(1.8, 1.125, 1.6)])


def mw13(x: Any) -> Values:
    xp, distance = arrays(x), _multimodal(x)
    a, b = distance * x[0], distance * (5 - xp.exp(x[0]) - abs(0.5 * xp.sin(3 * PI * x[0])))
    room = 5 - 0.5 * xp.sin(3 * PI * a) - b
    return Values(
        [a, b], [-(room - 1 - a - 0.5 * a**2) * (room - 1 - 0.7 * a), (room - xp.exp(a)) * (room - 1 - 0.4 * a)]
    )


def mw14(x: Any) -> Values:
    xp, place = arrays(x), x[:2]
    wave = 1.5 * xp.sin(1.1 * PI * place**2)
    last = _linked(x, 3) * (6 - xp.exp(place) - wave).mean()
    return Values([place, last], last - (5.1 - place - 0.5 * place**2 - wave).mean())


def osy(x: Any) -> Values:
    x1, x2, x3, x4, x5, x6 = x
    return Values(
        [-25 * (x1 - 2) ** 2 - (x2 - 2) ** 2 - (x3 - 1) ** 2 - (x4 - 4) ** 2 - (x5 - 1) ** 2, x @ x],
        [
            1 - (x1 + x2) / 2,
            (x1 + x2) / 6 - 1,
            (x2 - x1) / 2 - 1,
            (x1 - 3 * x2) / 2 - 1,
            ((x3 - 3) ** 2 + x4) / 4 - 1,
            1 - ((x5 - 3) ** 2 + x6) / 4,
        ],
    )


def tnk(x: Any) -> Values:
    xp = arrays(x)
    return Values(x, [1 + 0.1 * xp.cos(16 * xp.arctan2(x[0], x[1])) - x @ x, 2 * ((x - 0.5) ** 2).sum() - 1])


def carside(x: Any) -> Values:
    x1, x2, x3, x4, x5, x6, x7 = x
    steel, mild = 0.345, 0.192  # The two materials' yield stresses, which are fixed here.
    force = 4.72 - 0.5 * x4 - 0.19 * x2 * x3
    pillar, door = 10.58 - 0.674 * x1 * x2 - 1.95 * steel * x2, 16.45 - 0.489 * x3 * x7 - 0.843 * x5 * x6
    upper = 0.261 - 0.0159 * x1 * x2 - 0.188 * steel * x1 - 0.019 * x2 * x7 + 0.0144 * x3 * x5 + 0.08045 * mild * x6
    middle = 0.214 + 0.00817 * x5 - (0.131 * steel + 0.0704 * mild) * x1 + (0.0208 * steel + 0.121 * mild) * x3
    middle += x2 * (0.03099 * x6 - 0.018 * x7 - 0.018 * x2) - 0.00364 * x5 * x6
    return Values(
        {
            "weight": 1.98 + x @ np.array([4.9, 6.67, 6.98, 4.01, 1.78, 1e-5, 2.73]),
            "force": force,
            "velocity": (pillar + door) / 2,
        },
        {
            "abdomen": 0.16 - 0.3717 * x2 * x4 - 0.0092928 * x3,
            "upper_chest": upper / 0.32 - 1,
            "middle_chest": middle / 0.32 - 1,
            "lower_chest": (0.74 - 0.61 * x2 - 0.031296 * x3 - 0.166 * mild * x7 + 0.227 * x2**2) / 0.32 - 1,
            "upper_rib": (28.98 + 3.818 * x3 - 4.2 * x1 * x2 + 6.63 * mild * x6 - 7.77 * steel * x7) / 32 - 1,
            "middle_rib": (33.86 + 2.95 * x3 - 5.057 * x1 * x2 + steel * (22 * mild - 11 * x2 - 9.98 * x7)) / 32 - 1,
            "lower_rib": (46.36 - 9.9 * x2 - 12.9 * steel * x1) / 32 - 1,
            "force": force / 4 - 1,
            "pillar": pillar / 9.9 - 1,
            "door": door / 15.7 - 1,
        },
    )


def welded_beam_front(x: Any) -> Values:
    (weld, length, height, width), sqrt = x, arrays(x).sqrt
    half = (weld + height) ** 2 / 4
    radius, direct = sqrt(length**2 / 4 + half), 6000 / (ROOT2 * weld * length)
    twist = direct * (14 + length / 2) * radius / (length**2 / 12 + half)
    return Values(
        {
            "cost": 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length),
            "sag": 2.1952 / (width * height**3),
        },
        {
            "shear": sqrt(direct**2 + twist**2 + direct * twist * length / radius) / 13600 - 1,
            "bending": 504_000 / (width * height**2) / 30_000 - 1,
            "weld": (weld - width) / 4.875,
            "buckling": 1 - 64746.022 * (1 - 0.0282346 * height) * height * width**3 / 6000,
        },
    )


_MW = [mw1, mw2, mw3, mw4, mw5, mw6, mw7, mw8, mw9, mw10, mw11, mw12, mw13, mw14]
_UPPER = {mw6: 1.1, mw11: ROOT2, mw13: 1.5, mw14: 1.5}
_TABLE: dict[str, tuple[Any, Any]] = {
    **{model.__name__.upper(): (model, [(0, _UPPER.get(model, 1))] * N) for model in _MW},
    "osy": (osy, [(0, 10), (0, 10), (1, 5), (0, 6), (1, 5), (0, 10)]),
    "tnk": (tnk, [(0, PI), (1e-30, PI)]),
    "carside": (carside, [(0.5, 1.5), (0.45, 1.35), (0.5, 1.5), (0.5, 1.5), (0.875, 2.625), (0.4, 1.2), (0.4, 1.2)]),
    "welded_beam_front": (welded_beam_front, [(0.125, 5), (0.1, 10), (0.1, 10), (0.125, 5)]),
}
NAMES = list(_TABLE)


def get(name: str) -> Benchmark:
    """One of `NAMES`."""
    return Benchmark(name, "fronts", *_TABLE[name], None, BUDGET)
