"""The `tabcpso` command."""

from __future__ import annotations

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from .._version import __version__
from . import bench, report, solve
from .shared import BAD_INPUT, CRASHED, INTERRUPTED


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="tabcpso", description="Constrained global optimisation in JAX.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"tabcpso-jax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{solve,bench,report}")
    for module in (solve, bench, report):
        name, summary = module.__name__.rpartition(".")[2], (module.__doc__ or "").partition(": ")[2]
        command = commands.add_parser(name, help=summary, description=summary.capitalize(), allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows cannot encode every name.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"tabcpso: warning: {message}", file=sys.stderr)
            return int(arguments.run(arguments))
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
