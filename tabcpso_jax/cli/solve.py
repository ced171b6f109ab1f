"""`tabcpso solve`: solve the `problem` that a Python file defines, or the model in an .nl file.

A problem with several objectives gets its front.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..api.minimize import minimize
from ..io.files import check_writable
from ..nl.reading import read_nl
from ..problem.layout import SeveralObjectives
from ..problem.problem import Problem
from ..result import plots
from ..result.front import Front
from ..result.result import Result
from ..runtime import checkpoint
from . import shared

_LIBRARIES = (Path(__file__).parents[1], Path(jax.__file__).parents[1], Path(contextlib.__file__).parent)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's flags."""
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="a .py file that sets `problem = tabc.Problem(...)`, or an .nl file"
    )
    parser.add_argument("--objective", type=shared.count, metavar="N", help="which of an .nl file's objectives, from 0")
    parser.add_argument(
        "--points", type=shared.count, metavar="N", help="of the front, if there are several objectives (100)"
    )
    shared.add_search_flags(parser, "minimize", "the search stops by itself")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="save the result: as .csv or .json, or else whole, for tabc.load"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the search, or the front")
    parser.epilog = (
        "The exit status is 0 if solved, 1 if there is no success, 2 for bad input, 3 for a crash and 130 after Ctrl-C."
    )


def _problem(path: Path) -> Problem:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Give a Python file that sets `problem`.")
    sys.path.insert(0, str(path.resolve().parent))  # As `python FILE.py` would, for the file's own imports.
    names = runpy.run_path(str(path), run_name="tabcpso_problem")
    if not isinstance(problem := names.get("problem"), Problem):
        found = f"sets `problem` to a {type(problem).__name__}" if "problem" in names else "does not set `problem`"
        raise ValueError(f"{path} {found}. Add: problem = tabc.Problem(fun, bounds, ineq=...)")
    return problem


def _explain(error: BaseException, path: Path) -> str:
    """The error with the user's own lines, and none of ours or JAX's."""
    frames: list[traceback.FrameSummary] = []
    link: BaseException | None = error
    while link is not None and not frames:
        for frame in traceback.extract_tb(link.__traceback__):
            source = Path(frame.filename)
            if source == path or not (
                frame.filename.startswith("<") or any(source.is_relative_to(root) for root in _LIBRARIES)
            ):
                frames.append(frame)
        link = link.__cause__
    said = [
        line
        for line in traceback.format_exception_only(error)
        if "JAX has removed its internal" not in line and "the error's `result`" not in line
    ]
    return "".join([f"tabcpso: cannot solve {path}:\n", *traceback.format_list(frames), *said]).replace(
        "--------------------\n", ""
    )


def _solved(problem: Problem, options: dict[str, Any], points: int | None) -> Result | Front:
    if points is None and not ("checkpoint" in options and checkpoint.is_of_a_front(options["checkpoint"])):
        with contextlib.suppress(SeveralObjectives):
            return minimize(problem, **options)
    from ..api.pareto import pareto  # One objective need not wait for this.

    return pareto(problem, **options | ({} if points is None else {"points": points}))


def _save(result: Result | Front, path: Path) -> None:
    {".csv": result.to_csv, ".json": result.to_json}.get(path.suffix.lower(), result.save)(path)


def _check_paths(arguments: argparse.Namespace) -> None:
    """Refuse a file that cannot be written, or that another flag's would overwrite."""
    taken = {"the problem's own file": arguments.file}
    for flag, path in (("--checkpoint", arguments.checkpoint), ("--out", arguments.out), ("--plot", arguments.plot)):
        if path is None:
            continue
        check_writable(path, flag)
        for what, other in taken.items():
            both = os.path.exists(path) and os.path.exists(other)
            if os.path.samefile(path, other) if both else os.path.realpath(path) == os.path.realpath(other):
                raise ValueError(f"{flag} is {path}, {what}. Give another name.")
        taken[f"the same file as {flag}"] = path


def run(arguments: argparse.Namespace) -> int:
    """Solve, print and save."""
    options = shared.search_options(arguments)
    _check_paths(arguments)
    # The user's file may change the folder.
    out, plot = (path and path.absolute() for path in (arguments.out, arguments.plot))
    options |= {"checkpoint": Path(arguments.checkpoint).absolute()} if arguments.checkpoint else {}
    if (
        arguments.plot
        and arguments.plot.suffix[1:].lower() not in plots.figure(1, 1)[0].canvas.get_supported_filetypes()
    ):
        raise ValueError(f"--plot is {arguments.plot}. End it with .png, .svg or .pdf.")
    written = read_nl(arguments.file, objective=arguments.objective) if arguments.file.suffix.lower() == ".nl" else None
    if written is None and arguments.objective is not None:
        raise ValueError("--objective applies only to an .nl file.")
    try:
        # What the user's file prints must not get into the JSON.
        with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
            result = _solved(written or _problem(arguments.file), options, arguments.points)
    except (Exception, SystemExit) as error:
        print(_explain(error, arguments.file), end="", file=sys.stderr)
        if (so_far := getattr(error, "result", None)) is not None and np.isfinite(so_far.fun).any():
            if out:
                _save(so_far, out)
            print(f"The best so far:\n{so_far}", file=sys.stderr)
        return shared.BAD_INPUT
    try:
        if out:
            _save(result, out)
    finally:  # Even if the disk is full.
        print(result.to_json() if arguments.json else result)
    if plot:
        result.plot(plot)
    return (
        shared.INTERRUPTED
        if result.status == "interrupted"
        else shared.SOLVED
        if result.success
        else shared.NOT_FEASIBLE
    )
