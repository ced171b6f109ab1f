"""Fits beside SciPy and lmfit, and predictive control beside IPOPT. It needs the extra `peers`.

Run it on an idle machine, from a byte-compiled copy.
"""

from __future__ import annotations

import argparse
import contextlib
import resource
import time
import timeit
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import tabcpso_jax as tabc
from experiments.support import cases, common, made, models, nist, race
from tabcpso_jax.bench.tables import Table, rounded

NAMES, SETS, ROWS, STEPS = list(nist.MODELS), 1_000, (100_000, 1_000_000), 200
COLD = (
    "CPU seconds from the start of the process, with an empty cache. "
    "T is {:.2f} s: a process that imports JAX and compiles x + 1."
)


def _far(arguments: argparse.Namespace, name: str) -> list[Any]:
    data = nist.read(arguments.nist, name)
    with race.empty_cache():
        result = tabc.least_squares(lambda b: data.residuals(b, jnp), [(None, None)] * data.start.size, x0=data.start)
        return [time.process_time(), nist.digits(result.x, data.values), nist.digits(result.fit.stderr, data.errors)]


def _wide(arguments: argparse.Namespace, name: str) -> list[Any]:
    data = nist.read(arguments.nist, name)
    found = (tabc.least_squares(lambda b: data.residuals(b, jnp), data.wide_box, seed=100 * seed) for seed in range(5))
    return [sum(result.fun <= data.squares * (1 + 1e-7) for result in found)]


def _peers(arguments: argparse.Namespace, name: str) -> list[Any]:
    import lmfit
    from scipy.optimize import least_squares

    data, parameters = nist.read(arguments.nist, name), lmfit.Parameters()
    parameters.add_many(*((f"b{i}", value) for i, value in enumerate(data.start)))
    theirs = [0.0, 0.0]
    with warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(ValueError):  # lmfit gives up at a NaN.
            found = lmfit.minimize(lambda own: data.residuals([p.value for p in own.values()]), parameters).params
            values, errors = np.array([[p.value, p.stderr or 0.0] for p in found.values()]).T
            theirs = [nist.digits(values, data.values), nist.digits(errors, data.errors)]
        return [nist.digits(least_squares(data.residuals, data.start).x, data.values), *theirs]


def _job(arguments: argparse.Namespace, name: str) -> list[Any]:
    everyday, name = models.module_at(arguments.everyday), name.partition("-")[0]
    with race.empty_cache():
        if name == "fit":
            box, y = {"k": tabc.Real(1e-3, 10, shape=4, log=True)}, everyday.data_fit()
            result = tabc.least_squares(lambda x: everyday.fit_residuals(x["k"], y), box)
        else:
            box, y = {"a": tabc.Real(0, 10, shape=3), "k": tabc.Real(1e-2, 100, shape=3, log=True)}, everyday.data_exp()
            result = tabc.least_squares(lambda x: jnp.exp(-everyday.T1B[:, None] * x["k"]) @ x["a"] - y, box)
        return [time.process_time() if abs(result.fun / everyday.BEST[name] - 1) < 1e-6 else np.inf]


def _many(_: argparse.Namespace, name: str) -> list[Any]:
    from scipy.optimize import least_squares
    from scipy.stats import t

    problem, data = made.decays(SETS, tied := name == "tied")

    def ours() -> tuple[np.ndarray, np.ndarray, int]:
        results = tabc.sweep(problem, (data,))
        return np.array([own.x for own in results]), np.array([own.fit.stderr for own in results]), results[0].fit.dof

    def residuals(p: np.ndarray, y: np.ndarray) -> np.ndarray:  # SciPy takes no equality, so a parameter is put in.
        return made.decay_residuals([p[0], p[1], 3 - p[0]] if tied else p, y, np)

    def theirs() -> list[Any]:
        return [least_squares(residuals, np.ones(3 - tied), bounds=(0, 10), args=(y,)) for y in data]

    x, stderr, dof = ours()
    seconds = np.min([[timeit.timeit(own, "gc.enable()", number=1) for own in (ours, theirs)] for _ in range(3)], 0)
    covered = np.mean(np.abs(x - made.DECAY) <= t.ppf(0.975, dof) * stderr, axis=0)
    return [*seconds.tolist(), *covered.tolist()]


def _rows(_: argparse.Namespace, name: str) -> list[Any]:
    times = np.linspace(0, 5, int(name))
    y = 2 * np.exp(-0.7 * times) + 1 + np.random.default_rng(0).normal(0, 0.05, times.size)
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    with race.empty_cache():
        result = tabc.least_squares(
            lambda p, t, y: p[0] * jnp.exp(-p[1] * t) + p[2] - y, [(0, 10)] * 3, args=(times, y)
        )
    assert np.all(np.abs(result.x - made.DECAY) < 4 * result.fit.stderr)
    return [time.perf_counter() - began, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024]


def _ipopt(everyday: Any) -> Any:
    """The same controller in CasADi, started warm from its last point and multipliers."""
    import casadi

    s, u, given = casadi.SX.sym("s", 2, everyday.N3 + 1), casadi.SX.sym("u", everyday.N3), casadi.SX.sym("p", 3)
    steps = (s[:, i + 1] - everyday.vdp_step(s[:, i], u[i], casadi.vcat) for i in range(everyday.N3))
    cost = casadi.sumsqr(s[0, :]) + casadi.sumsqr(s[1, :] - given[2]) + 0.1 * casadi.sumsqr(u)
    model = {
        "x": casadi.vertcat(u, casadi.vec(s)),
        "p": given,
        "f": cost,
        "g": casadi.vertcat(s[:, 0] - given[:2], *steps),
    }
    warm = {
        "warm_start_init_point": "yes",
        "mu_init": 1e-6,
        "warm_start_bound_push": 1e-9,
        "warm_start_mult_bound_push": 1e-9,
    }
    solver_fn = casadi.nlpsol(
        "mpc", "ipopt", model, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"} | warm}
    )
    most, start = np.r_[np.ones(everyday.N3), np.full(s.numel(), 5.0)], dict[str, Any]()

    def control(state: np.ndarray, aim: float) -> float:
        found = solver_fn(p=[*state, aim], lbx=-most, ubx=most, lbg=0, ubg=0, **start)
        start.update(x0=found["x"], lam_x0=found["lam_x"], lam_g0=found["lam_g"])
        return float(found["x"][0])

    return control


def _control(arguments: argparse.Namespace, _: str) -> list[Any]:
    everyday = models.module_at(arguments.everyday)
    tracker, ipopt_fn, state, rows = tabc.Tracker(everyday.job_mpc()), _ipopt(everyday), np.array([0.0, 1.0]), []
    for step, push in enumerate(np.random.default_rng(3).normal(0, 0.01, (1 + STEPS, 2))):
        aim = 0.5 * (step > STEPS / 2)
        began, result, middle = time.perf_counter(), tracker.update((state, aim)), time.perf_counter()
        theirs, ours = ipopt_fn(state, aim), result.x["u"][0]
        rows.append(
            [middle - began, time.perf_counter() - middle, abs(ours - theirs), np.abs(result.eq).max(), result.success]
        )
        state = everyday.vdp_step(state, ours, np.stack) + push
    first, later = rows[0], np.array(rows[1:])
    return [
        first[:2],
        *(own(later[:, :2], axis=0).tolist() for own in (np.mean, np.median, np.max)),
        *later[:, 2:4].max(axis=0),
        later[:, 4].sum(),
    ]


def certified(arguments: argparse.Namespace) -> list[Table]:
    """NIST's fits."""
    found, unit = [cases.rows(arguments, own, NAMES) for own in (_far, _wide, _peers)], race.t(arguments)
    rows = [
        [name, *(round(own, 1) for own in (seconds / unit, *ours, *theirs)), solved]
        for (name, seconds, *ours), (_, solved), (_, *theirs) in zip(*found)
    ]
    header = [
        "fit",
        "in T",
        "digits",
        "of the errors",
        "SciPy's digits",
        "lmfit's",
        "of its errors",
        "with no start, of 5",
    ]
    note = (
        "From NIST's far start, with no bounds: the fewest right digits of any parameter, and of any standard error. "
        "The peers have their default settings, and SciPy gives no errors. The last column counts the seeds that reach "
        "the certified sum of squares with no start, in a box from a thousandth to a thousand times each value. "
        f"The times are {COLD.format(unit)} Their median is {np.median([row[1] for row in rows]):.1f} T."
    )
    return [Table("NIST's Statistical Reference Datasets", header, rows, note)]


def sizes(arguments: argparse.Namespace) -> list[Table]:
    """Two everyday fits from a cold start, many data sets, and many rows."""
    unit, jobs = race.t(arguments), []
    for name in ("exponentials", "fit"):
        seconds = np.median(race.seconds(arguments, _job, [f"{name}-{i}" for i in range(3)]))
        jobs.append([name, rounded(seconds, 3), rounded(seconds / unit, 2)])
    many = [
        [name, *(rounded(own, 3) for own in (ours, theirs, theirs / ours)), ", ".join(f"{own:.1%}" for own in covered)]
        for name, ours, theirs, *covered in cases.rows(arguments, _many, ["free", "tied"])
    ]
    rows = [[f"{count:,}", *(rounded(own, 3) for own in cost)] for count, *cost in cases.rows(arguments, _rows, ROWS)]
    said = (
        "A decay of 3 parameters and 50 rows, free or tied by an equality. Ours is a warm sweep with no start, with "
        "its errors read. SciPy's is a loop of least_squares from a good start, with differences and no errors. "
        "Each is on one core, and is the least of three timings."
    )
    return [
        Table("Everyday fits", ["job", "seconds", "in T"], jobs, f"The median of three, in {COLD.format(unit)}"),
        Table(f"{SETS:,} data sets", ["", "seconds", "SciPy's", "ratio", "95% intervals cover"], many, said),
        Table(
            "Many rows", ["rows", "seconds", "MB added"], rows, "A default call on the same decay, with its compile."
        ),
    ]


def control(arguments: argparse.Namespace) -> list[Table]:
    """Predictive control of everyday.py's oscillator."""
    ((_, *times, apart, missed, feasible),) = cases.rows(arguments, _control, [0])
    names = "the first step", "the mean of the rest", "their median", "the longest"
    rows = [
        [name, *(rounded(own, 3) for own in (1e3 * ours, 1e3 * theirs, ours / theirs))]
        for name, (ours, theirs) in zip(names, times)
    ]
    note = (
        f"Milliseconds on one core, for {STEPS} closed-loop steps with disturbances and one change of the reference. "
        "IPOPT starts warm, with its multipliers, and its first step leaves out building the model. "
        f"{feasible:.0f} steps were feasible, with the dynamics met to {missed:.0e}. "
        f"The controls differ from IPOPT's by at most {apart:.0e}."
    )
    return [Table("62 variables and 42 equalities", ["", "Tracker", "IPOPT", "ratio"], rows, note)]


def main() -> None:
    """Read the command line, and run."""
    parser = common.parser(__doc__)
    parser.add_argument("--nist", type=Path, default=cases.SHARED / "benchmarks" / "nist", help="NIST's files")
    parser.add_argument("--everyday", type=Path, default=cases.SHARED / "everyday.py", help="the jobs")
    cases.main(parser, [certified, sizes, control], [_far, _wide, _peers, _job, _many, _rows, _control, race.floor])


if __name__ == "__main__":
    main()
