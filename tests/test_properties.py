"""Seeded random problems: whatever they are, the promises hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tabcpso_jax as tabc


def model(x, lower, width, centre, rows, hole, xp=jnp):
    u = (x - lower) / xp.where(width > 0, width, 1)
    fun = ((u - centre) ** 2).sum() + 0.1 * xp.sin(20 * u).sum() + xp.where(u[0] < hole, np.nan, 0.0)
    values = rows[:, 1:] @ u**2 - rows[:, 0]
    return tabc.Values(fun, values[:3], values[3:])


def random_problem(seed, n, m):
    rng = np.random.default_rng(seed)
    width = 10 ** rng.uniform(-12, 12, n) * (rng.random(n) > 0.2)
    lower = rng.normal(size=n) * np.where(width > 0, width * 10 ** rng.uniform(-1, 3, n), 1)
    upper = lower + width
    rows = rng.normal(size=(m, 1 + n))
    rows[1:2] = rows[:1]  # A duplicate.
    x0 = np.clip(lower + width * rng.choice([0, 1, 0.3, 0.8], (2, n)), lower, upper)
    if m:
        rows[3, 0] = rows[3, 1:] @ ((x0[0] - lower) / np.where(width > 0, width, 1)) ** 2
    args = (lower, width, rng.random(n), rows, float(rng.choice([-1, 0.5, 0.95])))
    return np.stack([lower, upper], axis=1), args, x0, int(rng.choice([2, 57, 700, 3000]))


def standing(values):
    violation = max([0, *values.ineq, *(np.abs(values.eq) - 1e-6)])
    return (violation, values.fun) if np.isfinite(values.fun) else (np.inf, np.inf)


@pytest.mark.parametrize(
    ("method", "n", "m", "jit"),
    [
        pytest.param("hybrid", 4, 4, True, marks=pytest.mark.thorough),
        ("paper", 4, 4, True),
        pytest.param("hybrid", 1, 0, True, marks=pytest.mark.thorough),
        pytest.param("hybrid", 4, 4, False, marks=pytest.mark.thorough),
    ],
)
def test_the_promises(method, n, m, jit):
    for seed in range(40 if jit else 12):
        bounds, args, x0, budget = random_problem(seed, n, m)
        calls = []

        def recorded(x, *args, calls=calls):
            calls.append(x)
            return model(x, *args, xp=np)

        result = tabc.minimize(
            model if jit else recorded,
            bounds,
            args=args,
            x0=x0,
            jit=jit,
            method=method,
            runs=5 if jit else 1,
            seed=seed,
            max_evals=budget,
        )
        assert set(result.runs.evals) == {budget} and (jit or len(calls) == result.nfev == budget), seed
        for x in [*result.runs.x, *calls]:
            assert np.all((bounds[:, 0] <= x) & (x <= bounds[:, 1])), seed
        best_given = min(standing(model(x, *args, xp=np)) for x in x0)
        for x, fun, feasible in zip(result.runs.x, result.runs.fun, result.runs.feasible):
            own = standing(model(x, *args, xp=np))
            if np.isfinite(fun):
                assert own[1] == pytest.approx(fun, rel=1e-13, abs=1e-14) and feasible == (own[0] == 0), seed
            assert own[0] <= best_given[0] * (1 + 1e-12) and (best_given[0] > 0 or own[1] <= best_given[1] + 1e-15), (
                seed
            )
        assert str(result)


@pytest.mark.parametrize(
    ("method", "budget", "dtype"),
    [
        pytest.param("hybrid", 250, "float64", marks=pytest.mark.thorough),
        ("paper", 250, "float32"),
        pytest.param("hybrid", 10**6, "float64", marks=pytest.mark.thorough),
    ],
)
def test_a_compiled_model_is_given_only_points_of_the_box(method, budget, dtype):
    """Every point is recorded: those of idle runs, of derivatives, of the recheck, the multipliers and the picture."""
    given = []

    def note(points):
        given.extend(np.array(points).reshape(-1, 2))
        return np.zeros(points.shape[:-1], points.dtype)

    def fun(x, centre):
        flat = jnp.stack([x["size"], x["count"]]).astype(jnp.result_type(x["size"]))
        zero = jax.pure_callback(note, flat[0], jax.lax.stop_gradient(flat), vmap_method="expand_dims")
        return tabc.Values(((flat - centre) ** 2).sum() + zero, x["size"] - centre[0] * 1.1)

    for seed in range(6):
        rng = np.random.default_rng(seed)
        lower = np.array([10 ** rng.uniform(-3, 3), rng.choice([-9, 1, 40])])
        upper = lower + np.array([lower[0] * 10 ** rng.uniform(-3, 2), rng.integers(4)])
        bounds = {"size": tabc.Real(lower[0], upper[0], log=True), "count": tabc.Integer(lower[1], upper[1])}
        centre, runs = lower + (upper - lower) * rng.uniform(-0.5, 1.5, 2), int(rng.choice([1, 2, 4, 7]))
        given.clear()
        result = tabc.minimize(
            fun,
            bounds,
            args=(centre,),
            runs=runs,
            method=method,
            max_evals=budget,
            dtype=dtype,
            callback=lambda so_far: so_far.runs.evals.min() > 250,
        )
        result.sensitivity, result._landscape.get()
        points = np.array(given)
        assert len(points) > result.nfev and np.all((lower <= points) & (points <= upper)), seed
        assert np.array_equal(points[:, 1], np.round(points[:, 1])), seed
