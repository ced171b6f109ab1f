"""Cases of an experiment that each get a process and a core of their own, and a record so that they are run once."""

from __future__ import annotations

import argparse
import json
import os
import queue
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from experiments.support import common

Case = Callable[[argparse.Namespace, str], list[Any]]
SHARED = common.ROOT.parent / "shared"
TIME_LIMIT = 3_600  # Of a process.


def rows(arguments: argparse.Namespace, case_fn: Case, names: Sequence[Any]) -> list[list[Any]]:
    """Each case's name and row, from its record or else from a new process with this one's command line."""
    cores = queue.SimpleQueue[int]()
    for core in sorted(os.sched_getaffinity(0))[: arguments.processes]:
        cores.put(core)

    def row(name: Any) -> list[Any]:
        if not (path := arguments.work / f"{Path(sys.argv[0]).stem}{case_fn.__name__}-{name}.json").exists():
            command = [
                sys.executable,
                "-m",
                common.main_module(),
                *sys.argv[1:],
                "--one",
                case_fn.__name__,
                str(name),
                str(path),
            ]
            core = cores.get()
            try:
                subprocess.run(["taskset", "-c", str(core), *command], check=True, timeout=TIME_LIMIT)
            finally:
                cores.put(core)
            print(name, path.read_text(), flush=True)
        return [name, *json.loads(path.read_text())]

    with ThreadPoolExecutor(cores.qsize()) as pool:
        return list(pool.map(row, names))


def main(parser: argparse.ArgumentParser, parts: Sequence[common.Part], cases: Sequence[Case]) -> None:
    """Run the cases that have no record yet, and write the summaries."""
    parser.add_argument("--jobs", type=Path, default=SHARED / "jobs.py", help="the file of models")
    parser.add_argument("--processes", type=int, default=1, help="cases at once, each on a core")
    parser.add_argument("--one", nargs=3, metavar=("CASE", "NAME", "FILE"), help="write one record, from this process")
    arguments = common.parse_parts(parser, parts)
    if arguments.one:
        case, name, path = arguments.one
        row = next(case_fn for case_fn in cases if case_fn.__name__ == case)(arguments, name)
        Path(path).write_text(json.dumps(row))
        os._exit(0)  # Python would wait for a compile that a time limit has left.
    common.begin(arguments)
    common.run_parts(arguments)
