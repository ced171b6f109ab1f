"""Which command is meant, and its exit status."""

from __future__ import annotations

import argparse
import functools
import io
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence

from .._version import TITLE
from . import ampl, bench, report, solve
from .shared import BAD_INPUT, CRASHED, INTERRUPTED


def _command(words: Sequence[str]) -> Callable[[], int]:
    if ampl.FLAG in words:
        return functools.partial(ampl.run, words)
    parser = argparse.ArgumentParser(
        prog="tabcpso", description="Constrained global optimisation in JAX.", allow_abbrev=False
    )
    parser.epilog = f"AMPL, Pyomo and JuMP call: tabcpso STUB -AMPL [key=value ...], with {', '.join(ampl.keys())}."
    parser.add_argument("-v", "--version", action="version", version=TITLE)
    commands = parser.add_subparsers(required=True, metavar="{solve,bench,report}")
    for module in (solve, bench, report):
        name, summary = module.__name__.rpartition(".")[2], (module.__doc__ or "").partition(": ")[2]
        command = commands.add_parser(name, help=summary, description=summary.capitalize(), allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(words)
    return functools.partial(arguments.run, arguments)


def status(words: Sequence[str]) -> int:
    """Run it."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows cannot encode every name.
        sys.stdout.reconfigure(errors="backslashreplace")
    command_fn = _command(words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"tabcpso: warning: {message}", file=sys.stderr)
            return int(command_fn())
    except BrokenPipeError:  # As under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        print(f"tabcpso: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("tabcpso: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception:  # Python's own status for this is that of "not feasible".
        traceback.print_exc()
        return CRASHED
