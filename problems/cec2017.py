"""The CEC 2017 constrained suite, C01 to C28, as the organisers' code of September 2024 computes it.

The problems are by G. Wu, R. Mallipeddi and P. N. Suganthan (technical report, 2017). Each function
takes the shifted point. C21 to C28 are C12 to C19 with that point multiplied by a matrix.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from tabcpso_jax.problem.layout import Values

from . import cec2017_data
from ._benchmark import Benchmark, arrays

DIMS = (10, 30, 50, 100)
NAMES = [f"C{k:02d}" for k in range(1, 29)]
PI = np.pi


def _schwefel(z: Any) -> Any:
    # The running sums are a product with a triangle of ones, which compiles to faster code than cumsum.
    return ((np.tri(z.size) @ z) ** 2).sum()


def _ripples(z: Any, height: float, frequency: float, offset: float) -> Any:
    return (z**2 - height * arrays(z).cos(frequency * PI * z) + offset).sum()


def _rastrigin(z: Any) -> Any:
    return _ripples(z, 10, 2, 10)


def _rosenbrock(z: Any) -> Any:
    return (100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2).sum()


def _c01(z: Any) -> Values:
    return Values(_schwefel(z), _ripples(z, 5000, 0.1, -4000))


def _c02(y: Any, matrix: Any) -> Values:
    return Values(_schwefel(y), _ripples(matrix @ y, 5000, 0.1, -4000))


def _c03(z: Any) -> Values:
    return _c01(z)._replace(eq=-(z * arrays(z).sin(0.1 * PI * z)).sum())


def _c04(z: Any) -> Values:
    sin = arrays(z).sin
    return Values(_rastrigin(z), [-(z * sin(2 * z)).sum(), (z * sin(z)).sum()])


def _c05(y: Any, first: Any, second: Any) -> Values:
    return Values(_rosenbrock(y), [_ripples(first @ y, 50, 2, -40), _ripples(second @ y, 50, 2, -40)])


def _c06(z: Any) -> Values:
    xp = arrays(z)
    s = (z * xp.sin(2 * xp.sqrt(abs(z)))).sum()
    waves = [-xp.sin(z), xp.sin(PI * z), -xp.cos(z), xp.cos(PI * z)]
    return Values(_rastrigin(z), eq=[*((z * wave).sum() for wave in waves), s, -s])


def _c07(z: Any) -> Values:
    xp = arrays(z)
    s = (z - 100 * xp.cos(0.5 * z) + 100).sum()
    return Values((z * xp.sin(z)).sum(), eq=[s, -s])


def _c08(z: Any) -> Values:
    return Values(z.max(), eq=[_schwefel(z[::2]), _schwefel(z[1::2])])


def _c09(z: Any) -> Values:
    odd = z[::2]
    return Values(z.max(), z[1::2].prod(), ((odd[:-1] ** 2 - odd[1:]) ** 2).sum())


def _c10(z: Any) -> Values:
    return Values(z.max(), eq=[_schwefel(z), ((z[:-1] - z[1:]) ** 2).sum()])


def _c11(z: Any) -> Values:
    return Values(z.sum(), z.prod(), ((z[:-1] - z[1:]) ** 2).sum())


def _c12(z: Any) -> Values:
    return Values(_rastrigin(z), [4 - abs(z).sum(), (z**2).sum() - 4])


def _c13(z: Any) -> Values:
    return Values(_rosenbrock(z), [_rastrigin(z) - 100, z.sum() - 2 * z.size, 5 - z.sum()])


def _c14(z: Any) -> Values:
    xp, q = arrays(z), (z**2).sum()
    f = 20 - 20 * xp.exp(-0.2 * xp.sqrt(q / z.size)) - xp.exp(xp.cos(2 * PI * z).sum() / z.size) + np.e
    return Values(f, (z[1:] ** 2).sum() + 1 - abs(z[0]), q - 4)


def _c15(z: Any) -> Values:
    xp, f = arrays(z), abs(z).max()
    return Values(f, (z**2).sum() - 100 * z.size, xp.cos(f) + xp.sin(f))


def _c16(z: Any) -> Values:
    xp, f = arrays(z), abs(z).sum()
    t = xp.cos(f) + xp.sin(f)
    return Values(f, (z**2).sum() - 100 * z.size, t**2 - xp.exp(t) - 1 + np.e)


def _c17(z: Any) -> Values:
    xp, q = arrays(z), (z**2).sum()
    f = q / 4000 + 1 - xp.cos(z / np.sqrt(np.arange(1.0, z.size + 1))).prod()
    return Values(f, 1 - xp.sign(abs(z) - q + z**2 - 1).sum(), q - 4 * z.size)


def _c18(z: Any) -> Values:
    xp = arrays(z)
    w = xp.where(abs(z) < 0.5, z, xp.sign(z) * xp.floor(abs(2 * z) + 0.5) / 2)  # Halves round away from 0.
    h = (100 * (z[:-1] ** 2 - z[1:]) ** 2).sum() + (xp.sin((z - 1) * PI) ** 2).prod()
    return Values(_rastrigin(w), [1 - abs(z).sum(), (z**2).sum() - 100 * z.size], h)


def _c19(z: Any) -> Values:
    xp = arrays(z)
    g = (-10 * xp.exp(-0.2 * xp.sqrt(z[:-1] ** 2 + z[1:] ** 2))).sum() + (z.size - 1) * 10 / float(np.exp(-5))
    return Values((xp.sqrt(abs(z)) + 2 * xp.sin(z**3)).sum(), [g, (xp.sin(2 * z) ** 2).sum() - 0.5 * z.size])


def _c20(z: Any) -> Values:
    xp = arrays(z)
    r, c = xp.sqrt(z**2 + xp.roll(z, -1) ** 2), xp.cos(z.sum())
    f = (0.5 + (xp.sin(r) ** 2 - 0.5) / (1 + 0.001 * r) ** 2).sum()
    return Values(f, [c**2 - 0.25 * c - 0.125, xp.exp(c) - float(np.exp(0.25))])


_FORMULAS: list[Any] = [_c01, _c02, _c03, _c04, _c05, _c06, _c07, _c08, _c09, _c10]
_FORMULAS += [_c11, _c12, _c13, _c14, _c15, _c16, _c17, _c18, _c19, _c20]
_HALF_WIDTH = {4: 10, 5: 10, 6: 20, 7: 50, 9: 10, 19: 50}
# Best known values, by dimension where they depend on it. C07 and C20 have none, and C17 and C19 no
# feasible point. The organisers publish no such values; these were checked with their code.
_BEST: dict[int, Any] = {
    **dict.fromkeys((1, 2, 3, 4, 5, 6, 13, 16), 0.0),
    8: {10: -0.00134839959, 30: -0.0002839808887},
    9: {10: -0.004975246423, 30: -0.002665507223},
    10: {10: -0.0005096471405, 30: -0.0001028416865},
    11: {10: -0.1688194133, 30: -0.9249323375},
    12: {10: 3.987902462, 30: 3.982525236},
    14: {10: 2.37633241, 30: 1.408518126},
    15: 2.35612378,
    18: {10: 10.0, 30: 30.0},
}


def _model(formula: Any, rotated: bool, shift: np.ndarray, matrices: list[np.ndarray], x: Any) -> Values:
    # Copies, since JAX remembers by identity the precision in which it first met an array.
    y, own = x - shift.copy(), [matrix.copy() for matrix in matrices]
    return formula(own[0] @ y) if rotated else formula(y, *own)


def _base(number: int) -> int:
    return number - 9 if number > 20 else number


def best_known(name: str, dim: int | None) -> float | None:
    """The best known value, which does not depend on the data."""
    best = _BEST.get(_base(NAMES.index(name) + 1))
    return best.get(dim) if isinstance(best, dict) else best


def get(name: str, dim: int, generated: bool) -> Benchmark:
    """One problem of the suite, on the official data or on `generated` data."""
    if dim not in DIMS:
        raise ValueError(f"dim is {dim!r}, but CEC 2017 is defined for {', '.join(map(str, DIMS))} variables.")
    dim, number = int(dim), NAMES.index(name) + 1
    base = _base(number)
    half_width = _HALF_WIDTH.get(base, 100)
    if generated:
        shift, matrices = cec2017_data.generated(number, dim, half_width)
    else:
        shift, matrices = cec2017_data.official(number, dim)
    return Benchmark(
        name,
        "cec2017",
        functools.partial(_model, _FORMULAS[base - 1], number > 20, shift, matrices),
        [(-half_width, half_width)] * dim,
        best_known(name, dim),
        20_000 * dim,
        official=not generated,
    )
