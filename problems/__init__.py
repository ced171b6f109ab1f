"""Benchmark problems: CEC 2006, CEC 2017, twelve engineering designs, and eighteen with several objectives.

>>> get("g06").f_best
-6961.8138755802
"""

from __future__ import annotations

import difflib

from . import cec2006 as _cec2006
from . import cec2017 as _cec2017
from . import engineering as _engineering
from . import fronts as _fronts
from ._benchmark import Benchmark as _Benchmark

__all__ = ["get", "names"]

_SUITES = {
    "cec2006": _cec2006.NAMES,
    "cec2017": _cec2017.NAMES,
    "engineering": _engineering.NAMES,
    "fronts": _fronts.NAMES,
}


def names(suite: str) -> list[str]:
    """The problems of "cec2006", "cec2017" or "engineering"; or of "fronts", which are for `pareto`."""
    if suite not in _SUITES:
        raise ValueError(f"There is no suite {suite!r}. Choose from {', '.join(_SUITES)}.")
    return list(_SUITES[suite])


def get(name: str, dim: int | None = None, *, generated: bool = False) -> _Benchmark:
    """A `Problem` that also has `name`, `suite`, `f_best`, `budget` and `official`.

    Args:
        name: Such as "g06", "C05", "spring" or "MW3".
        dim: For CEC 2017: 10 (the default), 30, 50 or 100 variables.
        generated: For CEC 2017: use generated data in place of the official data.
    """
    known = {known.lower(): known for suite in _SUITES.values() for known in suite}
    if str(name).lower() not in known:
        close = [known[match] for match in difflib.get_close_matches(str(name).lower(), known, 1, 0.7)]
        raise ValueError(
            f"There is no problem {name!r}.{f' Did you mean {close[0]!r}?' if close else ''} The problems are g01 to "
            f"g24 (suite cec2006), C01 to C28 (cec2017), {', '.join(_engineering.NAMES)} (engineering), and MW1 to "
            f"MW14, {', '.join(_fronts.NAMES[14:])} (fronts)."
        )
    name = known[name.lower()]
    if name in _cec2017.NAMES:
        return _cec2017.get(name, 10 if dim is None else dim, generated)
    problem = next(suite for suite in (_cec2006, _engineering, _fronts) if name in suite.NAMES).get(name)
    if dim not in (None, problem.lower.size):
        raise ValueError(f"dim is {dim!r}, but {name} has {problem.lower.size} variables. Leave dim out.")
    return problem
