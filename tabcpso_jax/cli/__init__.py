"""The `tabcpso` command."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Sequence

from .._version import TITLE


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if (words := list(sys.argv[1:] if argv is None else argv)) == ["-v"]:
        print(TITLE)  # Pyomo asks before it solves, and should not wait for JAX's import.
        return 0
    from . import ampl, command

    status = command.status(words)
    if argv is None and ampl.FLAG in words and sum(not thread.daemon for thread in threading.enumerate()) > 1:
        sys.stdout.flush()
        os._exit(status)  # Python would wait for a compile that a time limit has left, and so would the caller.
    return status
