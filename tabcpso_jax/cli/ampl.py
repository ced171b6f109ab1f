"""`tabcpso STUB -AMPL [key=value ...]`: the call that AMPL, Pyomo and JuMP make. It writes STUB.sol."""

from __future__ import annotations

import argparse
import os
import re
import signal
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._version import TITLE
from ..api.minimize import minimize
from ..io.files import check_writable, write_atomically
from ..nl import reading, sol
from ..nl.segments import NoValueFits, Reader
from . import shared

FLAG, VARIABLE = "-AMPL", "tabcpso_options"
_OPTION = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S*))""")  # AMPL allows a space in place of =.
_SWITCHES = {"1": "--", "true": "--", "0": "--no-", "false": "--no-"}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(allow_abbrev=False, exit_on_error=False, add_help=False)
    shared.add_search_flags(parser, "minimize", "the search stops by itself")
    for name in ("eq", "ineq"):
        parser.add_argument(f"--{name}-tol", type=float)
    parser.add_argument("--objective", type=shared.count)
    return parser


def keys() -> list[str]:
    """Those that it takes."""
    return [key for key in vars(_parser().parse_args([])) if key != "json"]


def _pairs(words: Sequence[str]) -> dict[str, str]:
    """The command line's options, over those of the environment. There the shell has kept each value in one word."""
    line = " ".join(re.sub(r"^(\w+)=([^\"']*)$", r'\1="\2"', word) for word in words)
    found = (match for text in (os.environ.get(VARIABLE, ""), line) for match in _OPTION.findall(text))
    return {key.lower(): "".join(value) for key, *value in found if key != "wantsol"}


def _arguments(words: Sequence[str]) -> argparse.Namespace:
    flags, known = [], keys()
    for key, value in _pairs(words).items():
        if key not in known:
            raise ValueError(f"There is no option {key!r}. The options are {', '.join(known)}.")
        if key == "progress" and value.lower() not in _SWITCHES:
            raise ValueError(f"progress is {value!r}; give 1 or 0.")
        flags += [f"{_SWITCHES[value.lower()]}{key}" if key == "progress" else f"--{key.replace('_', '-')}={value}"]
    try:
        return _parser().parse_args(flags)
    except argparse.ArgumentError as error:
        raise ValueError(f"{str(error.argument_name).lstrip('-').replace('-', '_')}: {error.message}.") from None


def _solved(path: Path, reader: Reader, arguments: argparse.Namespace, began: float) -> sol.Solution:
    options: dict[str, Any] = shared.search_options(arguments)
    options |= {name: value for name in ("eq_tol", "ineq_tol") if (value := getattr(arguments, name)) is not None}
    try:
        model = reading.model_of(path, reader, arguments.objective)
    except NoValueFits as error:
        return sol.without_point(sol.INFEASIBLE, str(error))
    if (limit := options.get("max_time", 0)) > 0:  # Reading counts.
        options["max_time"] = max(limit - (time.perf_counter() - began), limit / 10)
    print(result := minimize(model.problem, **options))
    return sol.of_result(result, model, reader.header.n_con)


def run(words: Sequence[str]) -> int:
    """The status is 0 whenever there is an answer to read, since the languages take any other for a crash."""
    began, given = time.perf_counter(), [word for word in words if word != FLAG]
    if not given:
        raise ValueError(f"Give the model first: tabcpso STUB {FLAG} [key=value ...]")
    path = Path(given[0] if given[0].lower().endswith(".nl") else f"{given[0]}.nl").absolute()
    reader, answer = reading.opened(path), path.with_suffix(".sol")
    check_writable(answer, "The answer's file")
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # As Ctrl-C does, it leaves the best point.

    def write(solution: sol.Solution, objective: int | None = 0) -> None:
        write_atomically(answer, sol.text(solution, reader.header, TITLE, objective or 0).encode("ascii", "replace"))

    try:
        arguments = _arguments(given[1:])
        write(_solved(path, reader, arguments, began), arguments.objective)
    except (ValueError, TypeError, MemoryError) as error:
        write(sol.without_point(sol.FAILURE, str(error)))
        raise
    finally:
        signal.signal(signal.SIGTERM, before)
    return shared.SOLVED
