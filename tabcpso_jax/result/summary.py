"""A result in a few readable lines."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from . import fit_summary
from .records import Answer

_SHOWN = 12  # Entries of a list, before the rest are only counted.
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


def _of_fit(result: Answer) -> list[tuple[str, str]]:
    lines = [("" if i else "x", line) for i, line in enumerate(fit_summary.parameters(result, result.fit))]
    pairs = fit_summary.correlations(result, result.fit)
    return [*lines, *[("correl", pairs)] * bool(pairs), ("errors", fit_summary.scatter(result.fit))]


def _explanation(result: Answer) -> list[tuple[str, str]]:
    if not result.success:
        broken = [(name, result._about["broken"][place]) for name, place in result._about["rows"].items()]
        items = [f"{name} by {amount:.3g}" for name, amount in sorted(broken, key=lambda pair: -pair[1]) if amount > 0]
        return [("broken", listed(items))] if items else []
    found = result.sensitivity
    limits = found.constraints | found.bounds
    items = [
        name + (f" ({limits[name].multiplier:.4g})" if np.isfinite(limits[name].multiplier) else "")
        for name in found.binding
    ]
    lines = [("binding", listed(items) or "nothing")] * bool(items or not result.fit)
    if items or "left out" in found.message:
        lines.append(("", "In brackets: what one unit of slack would gain." if found.unique else found.message))
    if len(result.optima) > 1:
        for i, optimum in enumerate(result.optima[:3]):
            runs = f"{optimum.count} {(('run', 'runs'), ('search', 'searches'))[bool(result.fit)][optimum.count > 1]}"
            lines.append(("" if i else "optima", f"{optimum.fun:.8g} in {runs} at {show(optimum.x, 4, 6)}"))
        if len(result.optima) > 3:
            lines.append(("", f"and {len(result.optima) - 3} more"))
    return lines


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
    said = f"{points:,} points" + f" and {jacobians:,} Jacobians" * bool(jacobians)
    return said + f"; {failed:,} points gave no finite value" * bool(failed)


def labelled(rows: list[tuple[str, str]]) -> list[str]:
    """Each text as a paragraph behind its label."""
    return [
        textwrap.fill(text, 100, initial_indent=f"  {label:<8} ", subsequent_indent=" " * 11) for label, text in rows
    ]


def describe(result: Answer) -> str:
    """What `print(result)` shows."""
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
        *(_of_fit(result) if result.fit else [("x", show(_by_name(result)))]),
        *_explanation(result),
        ("cost", cost(result.nfev, result.njev, result.nfailed)),
        ("status", result.message),
    ]
    return "\n".join([head, *labelled(rows)])
