"""A result in a few readable lines."""

from __future__ import annotations

import html
import re
import textwrap
from collections import defaultdict
from typing import Any

import numpy as np

from . import fit_summary
from .records import Answer, Optimum, Sensitivity

_SHOWN = 12  # Entries of a list, before the rest are only counted.
_WHOLE_LIST, _WHOLE_TABLE = 60, 200  # Entries of an array, before only its ends or its corners are shown.
_WIDTH = 89  # Letters in a line.
_APART = 4  # Entries of one array that bind, before they are told of together.
_SAME_VALUE, _ROUNDING = 1e-7, 1e-10  # Of a value's size; and of the largest beside it.
_FLAWS = {
    "unbounded": "UNBOUNDED. This point is feasible, but there are ever better ones.",
    "unconfirmed": "NOT CONFIRMED. Do not rely on this point.",
}


def listed(items: list[str], most: int = _SHOWN) -> str:
    return ", ".join(items[:most] + ([f"and {len(items) - most} more"] if len(items) > most else []))


def show(value: Any, digits: int = 7, most: int = _SHOWN, nested: bool = False) -> str:
    """A point, or part of one, in short."""
    if isinstance(value, dict):
        text = listed([f"{name}={show(item, digits, most, True)}" for name, item in value.items()], 2 * most)
        return f"({text})" if nested else text
    if np.ndim(value):
        return f"[{listed([show(item, digits) for item in np.ravel(value).tolist()], most)}]"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _by_name(result: Answer) -> Any:
    """The point; as a dict, if it is flat and its entries have names of their own."""
    names = result._about["variables"]
    own = isinstance(result.x, np.ndarray) and any(name != f"x[{i}]" for i, name in enumerate(names))
    return dict(zip(names, result.x.tolist())) if own else result.x


def _laid_out(array: np.ndarray) -> str:
    """In its own shape. What is only rounding beside the largest entry is shown as 0."""
    if array.dtype.kind == "f":
        array = np.where(np.abs(array) < _ROUNDING * np.abs(array).max(), 0.0, array)
    width = max(len(show(entry, 5)) for entry in array.ravel()[:: 1 + array.size // 10_000].tolist())
    formatter: Any = {"all": lambda entry: show(entry.item(), 5).rjust(width * (array.ndim > 1))}
    most = _WHOLE_TABLE if array.ndim > 1 else _WHOLE_LIST
    return np.array2string(array, _WIDTH, formatter=formatter, threshold=most, edgeitems=4)


def _point(x: Any) -> list[str]:
    """A paragraph for what is short, and one for each table or long array."""
    parts = x if isinstance(x, dict) else {"": x}
    long = {name: own for name, own in parts.items() if np.ndim(own) > 1 or (np.ndim(own) and len(own) > _SHOWN)}
    short = {name: own for name, own in parts.items() if name not in long}
    texts = [show(short if isinstance(x, dict) else x)] if short else []
    for name, own in long.items():
        shape = " by ".join(map(str, own.shape)) + " entries" * (own.ndim == 1)
        texts.append(f"{name}{', ' * bool(name)}{shape}:\n{_laid_out(own)}")
    return texts


def _under(label: str, texts: list[str]) -> list[tuple[str, str]]:
    return [("" if i else label, text) for i, text in enumerate(texts)]


def _limits(multipliers: dict[str, float]) -> list[str]:
    """Each with its multiplier; or many of one array by their number, with the dearest."""

    def one(name: str) -> str:
        return name + (f" ({multipliers[name]:.4g})" if np.isfinite(multipliers[name]) else "")

    groups, said = defaultdict(list), list[str]()
    slight = _ROUNDING * np.fmax.reduce(np.abs([0.0, *multipliers.values()]))
    for name in multipliers:
        found = re.fullmatch(r"(.*)\[[\d, ]+\](?: (>=|<=) \S+)?", name)
        groups[found.groups() if found else (name, None)].append(name)
    for (array, side), names in groups.items():
        if len(names) <= _APART:
            said += map(one, names)
            continue
        dearest = max(names, key=lambda name: np.nan_to_num(abs(multipliers[name])))
        what = {">=": "lower bounds", "<=": "upper bounds", None: "entries"}[side]
        led = f" led by {one(dearest)}" if abs(multipliers[dearest]) > slight else ""
        said.append(f"{len(names)} {what} of {array}{led}")
    return said


def _of_a_switch(name: str, found: Sensitivity) -> bool:
    """Whether it is a bound of a binary variable, which always lies on one. Only an integer's has no multiplier."""
    both = {f"{name[:-5]} >= 0", f"{name[:-5]} <= 1"}
    return found.defined and name in both and both <= found.bounds.keys() and np.isnan(found.bounds[name].multiplier)


def _binding(result: Answer) -> list[tuple[str, str]]:
    """Inequalities and bounds come first, since an equality always binds."""
    found, rows = result.sensitivity, result._about["rows"]
    limits = found.constraints | found.bounds
    equal = {name for name in found.constraints if rows[name] >= result.ineq.size}
    binding = [name for name in found.binding if not _of_a_switch(name, found)]
    others, equalities = (
        _limits({name: limits[name].multiplier for name in binding if (name in equal) == wanted})
        for wanted in (False, True)
    )
    nothing = "no inequality or bound" if equalities else "nothing"
    lines = [("binding", listed(others) or nothing)] * bool(others or not result.fit)
    lines += [("equal", listed(equalities))] * bool(equalities)
    if others or equalities or "left out" in found.message:
        lines.append(("", "In brackets: what one unit of slack would gain." if found.unique else found.message))
    return lines


def _optima(result: Answer) -> list[str]:
    """A line for each value, however many points have it."""
    values, runs = list[list[Optimum]](), 0
    for optimum in result.optima:
        runs += optimum.count
        agrees = runs <= result.agreement and not result.fit
        if not values or not (agrees or np.isclose(optimum.fun, values[-1][0].fun, _SAME_VALUE, 0)):
            values.append([])
        values[-1].append(optimum)
    if len(values) == 1:
        return [f"The optimum is flat, or has twins: {len(values[0])} different points have this value."]
    lines = []
    for first, *others in values[:3]:
        count = first.count + sum(own.count for own in others)
        who = (("run", "runs"), ("search", "searches"))[bool(result.fit)][count > 1]
        where = f"{1 + len(others)} different points" if others else textwrap.shorten(show(first.x, 4, 6), 150)
        lines.append(f"{first.fun:.8g} in {count} {who} at {where}")
    return lines + [f"and {len(values) - 3} more"] * (len(values) > 3)


def _of_fit(result: Answer) -> list[tuple[str, str]]:
    lines = _under("x", fit_summary.parameters(result, result.fit))
    pairs = fit_summary.correlations(result, result.fit)
    return [*lines, *[("correl", pairs)] * bool(pairs), ("errors", fit_summary.scatter(result.fit))]


def _explanation(result: Answer) -> list[tuple[str, str]]:
    if not result.success:
        broken = [(name, result._about["broken"][place]) for name, place in result._about["rows"].items()]
        items = [f"{name} by {amount:.3g}" for name, amount in sorted(broken, key=lambda pair: -pair[1]) if amount > 0]
        return [("broken", listed(items))] if items else []
    return _binding(result) + _under("optima", _optima(result) if len(result.optima) > 1 else [])


def evidence(result: Answer) -> str:
    """How many runs agree, and whether that says anything."""
    total, runs = len(result.runs), np.unique(result.runs.seed).size
    feasible = np.unique(result.runs.seed[result.runs.feasible]).size
    rest = f"; {feasible} are feasible." if feasible < runs else "."
    if runs < total:
        rest += f" The other {total - runs} only repeat a seed."
    if result._about["x0"] and result.agreement > 1 and "searches" not in result.diagnostics:
        return f"{result.agreement} of {runs} runs end at this value{rest} They share x0, so they are not independent."
    return f"{result.agreement} of {runs} runs agree on this value{rest}"


def cost(points: int, jacobians: int, failed: int) -> str:
    """What was evaluated."""
    said = f"{points:,} points" + f" and {jacobians:,} Jacobian{'s' * (jacobians > 1)}" * bool(jacobians)
    return said + f"; {failed:,} points gave no finite value" * bool(failed)


def labelled(rows: list[tuple[str, str]]) -> list[str]:
    """Each text as a paragraph behind its label. One of several lines keeps them."""
    return [
        f"  {label:<8} " + (text if "\n" in text else textwrap.fill(text, _WIDTH)).replace("\n", "\n" + " " * 11)
        for label, text in rows
    ]


def flaw(result: Answer) -> str:
    """In a word or two, why a result is no success."""
    return (result._about["flaw"] or "not feasible").upper()


def _parts(result: Answer) -> tuple[str, list[tuple[str, str]]]:
    """The verdict, and the labelled rows."""
    if result.success and "head" in result._about:
        head = result._about["head"]
    elif result.proven and result.agreement < len(result.runs):
        head = "Feasible, and proven to be the global optimum."
    elif result.success:
        head = textwrap.fill(f"Feasible. {evidence(result)}", 100)
    elif result._about["flaw"] in _FLAWS:
        head = _FLAWS[result._about["flaw"]]
    else:
        head = "NOT FEASIBLE. This is the least violating point." if np.isfinite(result.fun) else "NO ANSWER."
    rows = [
        (
            "fun",
            f"{result.fun:.6g}, with a standard error of {result.stderr:.2g}"
            if result.stderr
            else f"{result.fun:.10g}",
        ),
        *(_of_fit(result) if result.fit else _under("x", _point(_by_name(result)))),
        *_explanation(result),
        ("cost", cost(result.nfev, result.njev, result.nfailed)),
        ("status", result.message),
    ]
    return head, rows


def describe(result: Answer) -> str:
    """What `print(result)` shows."""
    head, rows = _parts(result)
    return "\n".join([head, *labelled(rows)])


def as_html(result: Answer) -> str:
    """The same as a table, for a notebook."""
    head, rows = _parts(result)
    style = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
    row = f"<tr><th {style}>{{}}</th><td {style}><code>{{}}</code></td></tr>"
    cells = (row.format(label, html.escape(text)) for label, text in rows)
    return f"<p><b>{html.escape(head)}</b></p><table>{''.join(cells)}</table>"
