"""`read_nl`."""

from __future__ import annotations

import contextlib
import gc
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.algebra.expressions import NotAlgebraic
from ..io.files import decode_text
from ..problem.layout import MAX_OBJECTIVES
from ..problem.problem import Problem
from .segments import Reader

if TYPE_CHECKING:
    from .model import Model

MAX_BYTES = 200_000_000


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, NotAlgebraic) as error:
        kind = ValueError if isinstance(error, NotAlgebraic | UnicodeError) else type(error)
        raise kind(f"{path} cannot be solved: {str(error).rstrip('.')}.") from None


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Reading makes many small objects and no cycle. Python's collector would go over them all again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        content = b"".join(iter(lambda: file.read(2**20) if file.tell() <= MAX_BYTES else b"", b""))
    if len(content) > MAX_BYTES:
        raise ValueError(f"{path.name} has over {MAX_BYTES:,} bytes")
    return content


def _names(path: Path, letter: str, count: int, further: int = 0) -> list[str]:
    """Those in a file, if there is one. The names of so many `further` objectives may follow them."""
    objectives = [f"fun[{i}]" for i in range(further)]
    if not path.is_file():
        return [f"{letter}[{i}]" for i in range(count)] + objectives
    names = [name for line in decode_text(_content(path)).splitlines() if (name := line.strip())]
    if len(names) not in (count, count + further) or len(set(names[:count])) < count:
        raise ValueError(f"{path.name} does not hold {count:,} different names. Delete it if it is of another model")
    return names[:count] + (names[count:] or objectives)


def opened(path: Path) -> Reader:
    """The file, with its header read."""
    with _naming(path):
        return Reader(_content(path))


def model_of(path: Path, reader: Reader, objective: int | None, most: int = 1) -> Model:
    """The rest of it: with one `objective`, or with all, of which there may be so many."""
    header = reader.header
    with _naming(path), _uncollected():
        if objective is None and header.n_obj > most:
            raise ValueError(f"it has {header.n_obj} objectives. Choose one by its index, as with objective=0")
        if objective is not None and (isinstance(objective, bool) or objective not in range(header.n_obj)):
            raise ValueError(f"objective is {objective!r}, but it has {header.n_obj}, whose indices begin at 0")
        found = reader.segments()
        variables = _names(path.with_suffix(".col"), "x", header.n_var)
        constraints = _names(path.with_suffix(".row"), "c", header.n_con, header.n_obj)
        from .model import made  # It imports SciPy, which a damaged file need not wait for.

        objectives = {i: name for i, name in enumerate(constraints[header.n_con :]) if objective in (None, i)}
        return made(header, found, objectives, variables, constraints[: header.n_con])


def read_nl(path: str | os.PathLike[str], *, objective: int | None = None) -> Problem:
    """Read a model that AMPL, Pyomo or JuMP has written, as text or in binary.

    Args:
        path: The `.nl` file. Names come from the `.col` and `.row` files beside it, if they exist.
        objective: Which objective to take, from 0, if the file has several. With None it has all of them, for `pareto`.

    Returns:
        A problem with a flat `x` in the file's order, and with the file's sense, integers and start. A constraint with
        two limits is two inequalities, such as "flow.lower" and "flow.upper". `ineq_tol` is 1e-6.

    Raises:
        ValueError: If the file is damaged, or holds something that cannot be solved. The message says what.
    """
    return model_of(Path(path), opened(Path(path)), objective, MAX_OBJECTIVES).problem
