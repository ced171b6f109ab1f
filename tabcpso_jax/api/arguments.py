"""Sort a call's arguments into those of the problem and those of the search."""

from __future__ import annotations

import difflib
import inspect
from dataclasses import replace
from typing import Any

from ..problem.problem import Problem
from ..problem.spec import Spec
from ..runtime.options import Options
from .options import OPTIONS, read_options

_PROBLEM_ARGUMENTS = list(inspect.signature(Problem).parameters)
_OPTIONS = list(OPTIONS)
_ELSEWHERE = {
    "maxiter": "max_evals",
    "maxfev": "max_evals",
    "popsize": "method=tabc.Hybrid(particles=...)",
    "particles": "method=tabc.Hybrid(particles=...)",
    "polish": "method=tabc.Hybrid(polish=...)",
    "disp": "progress",
    "verbose": "progress",
    "rng": "seed",
    "init": "x0",
}


def prepare(fun: Any, bounds: Any, arguments: dict[str, Any]) -> tuple[Spec, Options]:
    """The problem and the options of a call. Arguments of `Problem` override those of one that is given."""
    for name in arguments.keys() - {*_PROBLEM_ARGUMENTS, *_OPTIONS}:
        close = _ELSEWHERE.get(name) or next(
            iter(difflib.get_close_matches(name, _PROBLEM_ARGUMENTS + _OPTIONS, 1)), None
        )
        advice = (
            f"Did you mean {close}?" if close else f"The options are {', '.join(_PROBLEM_ARGUMENTS[2:] + _OPTIONS)}."
        )
        raise TypeError(f"There is no option {name!r}. {advice}")
    own = {name: value for name, value in arguments.items() if name in _PROBLEM_ARGUMENTS}
    own |= {} if bounds is None else {"bounds": bounds}
    if isinstance(fun, Problem):
        spec = replace(Problem(**(fun._arguments | own))._spec, note=fun._spec.note) if own else fun._spec
    elif "bounds" not in own:
        raise TypeError("bounds is missing. Give a (lower, upper) pair for each variable, or pass a tabc.Problem.")
    else:
        spec = Problem(fun, **own)._spec
    return spec, read_options(spec, arguments)
