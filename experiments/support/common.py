"""What the experiments share: the problem lists, where results go, and how a summary is written."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import tabcpso_jax as tabc
from tabcpso_jax.bench import rules, suite
from tabcpso_jax.bench.tables import Table
from tabcpso_jax.runtime.strategy import method_of

Part = Callable[[argparse.Namespace], list[Table]]
ROOT = Path(__file__).resolve().parents[2]
PAPER_POINTS = method_of(tabc.Paper()).points  # Of one generation.
THE_22 = [name for name in tabc.problems.names("cec2006") if name not in ("g20", "g22")]


class Kept:
    """Measurements by name, in a file that gains a line as each ends, so that an experiment can be started again."""

    def __init__(self, path: Path) -> None:
        self._path, self._done = path, dict[str, Any]()
        for line in path.read_text().splitlines() if path.exists() else ():
            with contextlib.suppress(ValueError):  # A kill may have cut it short.
                self._done |= json.loads(line)

    def __call__(self, name: str, measure_fn: Callable[[], Any]) -> Any:
        """The measurement, which is made only if it is not there yet."""
        if name not in self._done:
            self._done[name] = measure_fn()
            with self._path.open("a") as file:
                file.write("\n" + json.dumps({name: self._done[name]}))
        return self._done[name]


def goal(problem: Any) -> float:
    """The value that counts as success on a suite's problem, which must have a best known value."""
    return cast(float, rules.goal(problem.suite, problem.f_best))


def parser(description: str | None) -> argparse.ArgumentParser:
    """The flags that every experiment has."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--out", type=Path, default=ROOT / "experiments" / "results", help="where the summary goes")
    made.add_argument(
        "--work", type=Path, default=ROOT / "runs", help="where finished parts are kept, to be skipped later"
    )
    made.add_argument(
        "--published",
        type=Path,
        default=ROOT.parent / "shared" / "benchmarks" / "published",
        help="the folder of published figures",
    )
    return made


def begin(arguments: argparse.Namespace) -> None:
    """Make the folders, and find CEC 2017's data if it lies beside the published figures."""
    arguments.out.mkdir(parents=True, exist_ok=True)
    arguments.work.mkdir(parents=True, exist_ok=True)
    if (data := arguments.published.parent / "cec2017-data").is_dir():
        os.environ.setdefault("TABCPSO_CEC2017_DATA", str(data))


def write(path: Path, title: str, command: str, tables: list[Table], text: str = "", show: bool = True) -> None:
    """Write and print a summary, with its command and hardware."""
    machine, versions = suite.hardware(), suite.versions()
    made = (
        f"Made by `{command}` on {machine['processor']}, {machine['cores']} of its {os.cpu_count()} cores, "
        f"with tabcpso-jax {versions['tabcpso-jax']}, JAX {versions['jax']} and Python {versions['python']}."
    )
    parts = [f"# {title}", made, text, *(table.markdown() for table in tables)]
    path.write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")
    if show:
        print("\n\n".join(table.text() for table in tables), flush=True)


def main_module() -> str:
    """The experiment that this process runs, as `python -m` names it."""
    return cast(Any, sys.modules["__main__"].__spec__).name


def parse_parts(made: argparse.ArgumentParser, parts: Sequence[Part]) -> argparse.Namespace:
    """Parse the command line of an experiment in parts. Its `parts` are those that were named, or all."""
    known = {part.__name__: part for part in parts}
    made.add_argument("parts", nargs="*", help=", ".join(known))
    arguments = made.parse_args()
    if unknown := set(arguments.parts) - set(known):
        made.error(f"there is no part {unknown.pop()!r}")
    arguments.parts = [known[name] for name in arguments.parts or known]
    return arguments


def run_parts(arguments: argparse.Namespace, by_version: Sequence[Part] = ()) -> None:
    """Run the chosen parts, and write a summary of each. Some have one for each version of JAX."""
    module = main_module()
    script = module.rpartition(".")[2]
    for part in arguments.parts:
        name, suffix = part.__name__, f"-jax-{suite.versions()['jax'].rpartition('.')[0]}" * (part in by_version)
        path, title = arguments.out / f"{script}-{name}{suffix}.md", f"{script.capitalize()}: {name}"
        write(path, title, f"python -m {module} {name}", part(arguments))
