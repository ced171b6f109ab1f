"""`minimize` and `sweep`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..analysis import answers, host_answers
from ..core.settings import Hybrid, Paper
from ..problem.inputs import refuse_masked
from ..problem.problem import Problem
from ..problem.spec import Spec
from ..result.result import Result
from ..result.sweep import Sweep
from ..runtime import finish, hosts, strategy
from ..runtime.driver import Ending, drive
from ..runtime.host.calls import HostSearch
from ..runtime.opening import OpenedSearch
from ..runtime.options import Options
from ..runtime.search import Search, rows
from .arguments import explaining_x0, prepare
from .options import MAX_RUNS, OPTIONS, refused_by


@explaining_x0
def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    runs: int | None = None,
    seed: int | Sequence[int] | np.random.Generator | None = 0,
    method: str | Hybrid | Paper = "hybrid",
    max_evals: int | None = None,
    target: float | None = None,
    dtype: Any = None,
    devices: Any = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    max_time: float | None = None,
    checkpoint: Any = None,
    **problem_arguments: Any,
) -> Result:
    """Find the global minimum of a function in a box, under constraints, with many independent runs.

    Args:
        fun: The objective, or a whole `Problem`.
        bounds: As for `Problem`, whose other arguments (`ineq`, `eq`, `args` and so on) are taken too.
        runs: How many independent runs: by default 30, and 1 with `jit=False`.
        seed: Run i uses `seed + i`. A sequence gives one run for each of its seeds. With None or NumPy's
            `Generator` the first is drawn, and `runs.seed` tells how to repeat the call.
        method: "hybrid" or "paper", or `Hybrid(...)` or `Paper(...)` with other tuning.
        max_evals: A hard cap for each run, spent unless `target` is met. With None the default method
            stops by itself, and the paper's spends 1,000 for each particle.
        target: A run ends once it is feasible with `fun` at least this good.
        dtype: "float64", whatever JAX's global setting; or "float32", the default on a TPU, after which
            the default method finishes each run in float64 on the CPU.
        devices: JAX devices to spread the runs over: by default JAX's default device if one is set, else
            all. On a CPU they use all cores.
        progress: Show a bar on standard error. By default, only at a terminal or in a notebook.
        callback: Called with the result so far, a few times a second. It stops the search by returning
            true or raising `StopIteration`.
        max_time: Seconds from the call to its return, compiling included.
        checkpoint: A file to save to as the search goes, and to resume from if it exists. A larger
            `max_evals` continues the search in it, even a finished one.

    Returns:
        The best run's answer, with every run's. Ctrl-C also returns it, with the status "interrupted".

    Example:
        >>> result = minimize(lambda x: x[0] + 2 * x[1], [(-3, 3)] * 2, ineq=lambda x: x @ x - 5)
        >>> result.success, round(result.fun, 6), result.agreement
        (True, -5.0, 30)
    """
    arguments = {name: value for name, value in locals().items() if name in OPTIONS}
    return run(*prepare(fun, bounds, arguments | problem_arguments))


def searched(spec: Spec, options: Options, dropped: np.ndarray | None = None) -> tuple[Search, Result]:
    """One search, without the constraints that are `dropped`, and its result."""
    if not spec.jit:
        calls = HostSearch(spec, options, dropped)

        def result_of_calls(ending: Ending) -> Result:
            return host_answers.host_result(calls.loop, ending, calls)

        return calls, result_of_calls(drive(calls, result_of_calls))

    opens = dropped is None and strategy.may_open(options, spec.space.size)
    search = OpenedSearch(spec, options) if opens else finish.search_of(spec, options, dropped=dropped)

    def result_of_all(ending: Ending) -> Result:
        return answers.compiled_result(search, hosts.gather(search.outcome(), len(options.seeds)), ending)

    return search, result_of_all(drive(search, result_of_all))


def _general(spec: Spec, options: Options) -> Result:
    search, result = searched(spec, options)
    answers.warn_if_too_fine(search, result)
    return result


def _fitted(spec: Spec, options: Options, over: tuple[np.ndarray, ...] = ()) -> list[Result]:
    from .fitting import fitted  # Other problems need not wait for this.

    return fitted(_general, spec, options, over)


def run(spec: Spec, options: Options) -> Result:
    """One search, from start to result."""
    return _general(spec, options) if spec.loss is None else _fitted(spec, options)[0]


def _cases(over: Any) -> tuple[np.ndarray, ...]:
    if not isinstance(over, tuple) or not over:
        raise TypeError(
            f"over is a {type(over).__name__}. Give a tuple of arrays with one row a case, such as (loads,)."
        )
    columns = tuple(np.array(refuse_masked(column, "over")) for column in over)
    if any(column.dtype.kind not in "biuf" for column in columns):
        raise TypeError(f"over holds arrays of {[str(column.dtype) for column in columns]}. Give numbers.")
    if any(column.ndim == 0 for column in columns) or len({len(column) for column in columns}) > 1:
        raise ValueError(
            f"The arrays of over have the shapes {[c.shape for c in columns]}. Give each one row for each case."
        )
    return columns


def sweep(problem: Problem, over: tuple[Any, ...], **options: Any) -> Sweep:
    """Solve one problem for many parameter sets, with one compile.

    Args:
        problem: Its functions are called as `fun(x, *case, *args)`.
        over: A tuple of arrays with one row a case.
        **options: As for `minimize`, but without `callback` and `checkpoint`. Each case has the same seeds.

    Returns:
        A list with one result a case, which also prints as a table, plots and exports.
        With `jit=False` the cases are solved in turn.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is {problem!r}. Give a tabc.Problem.")
    spec, read = prepare(problem, None, options)
    for name in refused_by("sweep", options) + ["max_time"] * (not spec.jit and read.max_time is not None):
        raise ValueError(f"This sweep does not take {name}, which belongs to one search. Call minimize for each case.")
    columns, runs = _cases(over), len(read.seeds)
    if len(columns[0]) * runs > MAX_RUNS:
        raise ValueError(
            f"{len(columns[0]):,} cases of {runs} runs are over {MAX_RUNS:,} runs. "
            f"At most {MAX_RUNS // runs:,} cases would fit."
        )
    return Sweep(_swept(spec, read, columns), columns)


def _swept(spec: Spec, read: Options, columns: tuple[np.ndarray, ...]) -> list[Result]:
    cases, runs = list(zip(*columns)), len(read.seeds)
    if not spec.jit or not cases:
        results: list[Result] = []
        for case in cases:
            results.append(run(spec.for_case(case), read))
            if results[-1].status == "interrupted":
                break
        return results
    if spec.loss is not None:
        return _fitted(spec, read, columns)
    search = finish.search_of(spec, read, columns)
    ending = drive(search)
    outcome = hosts.gather(search.outcome(), len(cases) * runs)
    return [
        answers.compiled_result(
            search, rows(outcome, slice(i * runs, (i + 1) * runs)), ending, tuple(map(np.asarray, case))
        )
        for i, case in enumerate(cases)
    ]
