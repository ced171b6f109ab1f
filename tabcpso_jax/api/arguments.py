"""Sort a call's arguments into those of the problem and those of the search."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

from ..problem.problem import Problem
from ..problem.spec import Spec
from ..runtime.options import Options
from .options import OPTIONS, RUNS, read_options

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

_PROBLEM_ARGUMENTS = list(inspect.signature(Problem).parameters)
_OPTIONS = list(OPTIONS)
_STOPS = "The search stops by itself, with all the digits that it can get. To end it sooner give max_evals or target."
_CURVATURE = "Curvature comes from JAX, or is learnt from the slopes. With jit=False, jac supplies those."
_ADAPTS = "The default method adapts its own mutation and crossover."
# What other optimisers take, and what to do here.
_ELSEWHERE = {
    **dict.fromkeys(("maxiter", "maxfev", "maxfun"), "Did you mean max_evals?"),
    **dict.fromkeys(("popsize", "particles"), "Did you mean method=tabc.Hybrid(particles=...)?"),
    **dict.fromkeys(("disp", "verbose"), "Did you mean progress?"),
    **dict.fromkeys(("tol", "atol", "rtol", "xtol", "ftol", "gtol"), _STOPS),
    **dict.fromkeys(("hess", "hessp"), _CURVATURE),
    **dict.fromkeys(("strategy", "mutation", "recombination", "updating"), _ADAPTS),
    "polish": "Did you mean method=tabc.Hybrid(polish=...)?",
    "rng": "Did you mean seed?",
    "init": "Did you mean x0?",
    "options": "Give each option as an argument of its own, such as max_evals=.",
}


def explaining_x0(minimize: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """`minimize`, with a plain error for the call that SciPy's takes, whose second argument is x0."""

    @functools.wraps(minimize)
    def checked(*given: Parameters.args, **named: Parameters.kwargs) -> Returned:
        if len(given) + ("bounds" in named) > 2:
            raise TypeError(
                "minimize takes the function and then its bounds, where SciPy's takes x0. All else goes by name: "
                "minimize(fun, bounds, x0=x0, args=args)."
            )
        return minimize(*given, **named)

    return checked


def prepare(fun: Any, bounds: Any, arguments: dict[str, Any], runs: int = RUNS) -> tuple[Spec, Options]:
    """The problem and the options of a call. Arguments of `Problem` override those of one that is given."""
    for name in arguments.keys() - {*_PROBLEM_ARGUMENTS, *_OPTIONS}:
        close = difflib.get_close_matches(name, _PROBLEM_ARGUMENTS + _OPTIONS, 1)
        advice = _ELSEWHERE.get(name) or (
            f"Did you mean {close[0]}?" if close else f"The options are {', '.join(_PROBLEM_ARGUMENTS[2:] + _OPTIONS)}."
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
    return spec, read_options(spec, arguments, runs)
