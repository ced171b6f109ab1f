"""Linear rows: the bounds that they imply, and their least value by HiGHS (Huangfu and Hall, 2018)."""

from __future__ import annotations

import importlib.util
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .model import Meter

# Our own choices.
PASSES, ROUNDING = 8, 1e-12
SLIGHT = 1e-8  # HiGHS is given no coefficient under this share of its row's largest: it would drop it, or lose it.
LONG, OVERTIME = 10_000, 0.05  # Entries from which a linear program can be stopped; and seconds that it is still given.
COST, WIDEST = 1e3, 1e15  # The largest cost that it is given; and the largest bound.
CALL, MIP_CALL, ENTRY, PIVOT = 2e-3, 1e-2, 3e-5, 1e-7  # Seconds, measured on a CPU; the last for each row.
# SciPy's own HiGHS cannot be interrupted, and prints. An accelerator's image may have only JAX's own dependencies.
AVAILABLE = importlib.util.find_spec("highspy") is not None
_OPTIONS = {"output_flag": False, "threads": 1, "mip_rel_gap": 1e-9, "mip_heuristic_run_feasibility_jump": False}
_EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_QUICK: dict[str, Any] = {"mip_rel_gap": 1e-4}


class Rows(NamedTuple):
    """`low <= matrix @ x <= high`."""

    matrix: sparse.csr_array
    low: np.ndarray
    high: np.ndarray


class Program(NamedTuple):
    """The least of `cost @ x`."""

    cost: np.ndarray
    rows: Rows
    box: np.ndarray  # (2, n)
    integer: np.ndarray
    units: np.ndarray  # the variables' likely sizes


class Solution(NamedTuple):
    """Of a linear program."""

    x: np.ndarray | None
    bound: float  # no feasible point is under this
    infeasible: bool = False  # by HiGHS's tolerances
    ended: bool = True  # and not by a limit


def stacked(parts: list[Rows], columns: int) -> Rows:
    """One after another, each widened with zeros."""
    wide = [sparse.csr_array((m.data, m.indices, m.indptr), (m.shape[0], columns)) for m, _, _ in parts]
    return Rows(sparse.vstack(wide, "csr"), *(np.concatenate([part[i] for part in parts]) for i in (1, 2)))


def _extremes(coefficients: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends = np.where(coefficients == 0, 0.0, [coefficients * lower, coefficients * upper])
    return ends.min(axis=0), ends.max(axis=0)


def implied(rows: Rows, box: np.ndarray, integer: np.ndarray) -> np.ndarray:
    """The box that is left when each row in turn bounds each of its variables. It may be off by rounding."""
    entries, (lower, upper) = rows.matrix.tocoo(), box
    row, column, coefficient, count = entries.row, entries.col, entries.data, len(rows.low)

    def of_others(terms: np.ndarray, endless: float) -> np.ndarray:
        finite = np.where(far := ~np.isfinite(terms), 0.0, terms)
        return np.where(np.bincount(row, far, count)[row] > far, endless, np.bincount(row, finite, count)[row] - finite)

    for _ in range(PASSES):
        least, most = _extremes(coefficient, lower[column], upper[column])
        ends = [rows.low[row] - of_others(most, np.inf), rows.high[row] - of_others(least, -np.inf)] / coefficient
        low, high = lower.copy(), upper.copy()
        np.fmax.at(low, column, ends.min(axis=0))
        np.fmin.at(high, column, ends.max(axis=0))
        low, high = np.where(integer, [np.ceil(low - 1e-6), np.floor(high + 1e-6)], [low, high])
        low = np.minimum(low, upper)
        high = np.maximum(high, low)
        if np.array_equal(low, lower) and np.array_equal(high, upper):
            break
        lower, upper = low, high
    return np.stack([lower, upper])


def _power_of_two(sizes: np.ndarray) -> np.ndarray:
    return 2.0 ** np.round(np.log2(np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)))


def _conditioned(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> Rows:
    """With each row's largest coefficient near 1. A slight term is replaced by its range, which relaxes the row."""
    entries, count = rows.matrix.tocoo(), len(rows.low)
    np.maximum.at(sizes := np.zeros(count), entries.row, np.abs(entries.data))
    scale = _power_of_two(sizes)
    data = entries.data / scale[entries.row]
    slight = np.abs(data) < SLIGHT
    least, most = _extremes(data[slight], lower[entries.col[slight]], upper[entries.col[slight]])
    low, high = (
        side / scale - np.bincount(entries.row[slight], own, count)
        for side, own in ((rows.low, most), (rows.high, least))
    )
    matrix = sparse.csr_array((data[~slight], (entries.row[~slight], entries.col[~slight])), entries.shape)
    return Rows(matrix, np.where(np.abs(low) < WIDEST, low, -np.inf), np.where(np.abs(high) < WIDEST, high, np.inf))


def _dual_bound(program: Program, x: np.ndarray, duals: np.ndarray) -> float:
    """What these multipliers prove, whatever HiGHS's tolerances (Neumaier and Shcherbina, 2004)."""
    cost, (matrix, low, high) = program[:2]
    duals = np.where(np.isfinite(np.where(duals > 0, low, high)), duals, 0.0)
    reduced = cost - duals @ matrix
    least = _extremes(reduced, *program.box)[0]
    # Where a bound is missing, what rounding has left of a reduced cost must count as 0.
    basic = np.isinf(least) & (np.abs(reduced) <= ROUNDING * (np.abs(cost) + np.abs(duals) @ abs(matrix)))
    return _extremes(duals, low, high)[0].sum() + np.where(basic, reduced * x, least).sum()


def _highs(program: Program, options: dict[str, Any], meter: Meter) -> Any:
    """HiGHS, after it has run."""
    import highspy

    highs: Any = highspy.Highs()
    (matrix, low, high), whole = program.rows, program.integer.any()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    sizes = program.cost.size, len(low), matrix.nnz, int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    entries = matrix.indptr[:-1], matrix.indices, matrix.data
    highs.passModel(*sizes, 0.0, program.cost, *program.box, low, high, *entries, program.integer)
    if whole or matrix.nnz > LONG:
        (highs.cbMipInterrupt if whole else highs.cbSimplexInterrupt).subscribe(
            lambda event: event.interrupt(meter.seconds_left < -OVERTIME)
        )
    highs.run()
    pivots = PIVOT * max(highs.getInfo().simplex_iteration_count, 0) * (len(low) + program.cost.size)
    meter.seconds += pivots + (MIP_CALL + ENTRY * matrix.nnz if whole else CALL)
    return highs


def solved(program: Program, nodes: int, meter: Meter, exactly: bool = True) -> Solution:
    """With at most so many nodes, if there are integers."""
    units, whole = np.where(program.integer, 1.0, _power_of_two(program.units)), program.integer.any()
    box = np.where(np.abs(program.box / units) < WIDEST, program.box / units, [[-np.inf], [np.inf]])
    rows = _conditioned(program.rows._replace(matrix=(program.rows.matrix * units).tocsr()), *box)
    scale = float(_power_of_two(np.abs(program.cost * units).max() / COST))
    cost = program.cost * units / scale
    slight = whole & (np.abs(cost) < SLIGHT * COST)  # A tree's bound is HiGHS's own, which would pass over these.
    program = Program(cost * ~slight, rows, box, program.integer, units)
    options = _OPTIONS | {"mip_max_nodes": nodes} | (_EXACT if not whole else {} if exactly else _QUICK)
    highs = _highs(program, options, meter)
    status, solution = highs.getModelStatus().name, highs.getSolution()
    ended, infeasible = status not in ("kInterrupt", "kSolutionLimit"), "Infeasible" in status
    if not solution.value_valid or (status != "kOptimal" and (ended or not whole)):
        return Solution(None, -np.inf, infeasible, ended)
    x = np.array(solution.col_value)
    if whole:
        bound = highs.getInfo().mip_dual_bound + _extremes(cost * slight, *box)[0].sum()
    else:
        bound = _dual_bound(program, x, np.array(solution.row_dual))
    return Solution(x * units, float(bound * scale), False, ended)
