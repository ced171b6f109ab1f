"""The structure that is read from a traced model, and the sparse algebra that rests on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tabcpso_jax as tabc
from tabcpso_jax._compat import dependence
from tabcpso_jax.core.local import newton, sparse
from tabcpso_jax.problem import tracing
from tabcpso_jax.runtime import ordering

pytestmark = pytest.mark.usefixtures("x64")
N = 8
PICK, BAND = np.array([3, 0, 0, 7, 5, 1, 2, 2]), np.eye(N) - 2 * np.eye(N, k=1)


@jax.custom_jvp
def ruled(x):
    return x


ruled.defjvp(lambda x, dx: (x[0], x[0] * dx[0]))


def summed_in_a_reference(a, b):
    total = jax.new_ref(jnp.zeros(N))
    total[...] += a * b[::-1]
    return total[...]


# Each takes vectors to a vector. For those that are followed entry by entry, what is found is no more than is so.
FOLLOWED = {
    "product": lambda a, b: a * jnp.roll(b, 1),
    "quotient": lambda a, b: a / (3 + jnp.sin(b[::-1])),
    "gather": lambda a, b: a[PICK] - 2 * b,
    "set": lambda a, b: a.at[np.array([1, 4])].set(b[5:7] ** 2),
    "add": lambda a, b: a.at[PICK].add(jnp.cos(b)),
    "segments": lambda a, b: jax.ops.segment_sum(a * b, PICK, N),
    "matrix": lambda a, b: BAND @ a + jnp.tanh(b) @ BAND,
    "blocks": lambda a, b: (a.reshape(2, 2, 2) @ b.reshape(2, 2, 2)).ravel(),
    "sums": lambda a, b: jnp.repeat(a.reshape(4, 2).sum(1), 2) * jnp.tile(b.reshape(2, 4).sum(0), 2),
    "pad": lambda a, b: jnp.pad(jnp.diff(a), (1, 0)) + jnp.concatenate([b[4:], b[:4]]),
    "update": lambda a, b: jax.lax.dynamic_update_slice(a, b[:2], (3,)),
}
OTHERS = {
    "where": lambda a, b: jnp.where(a > 0, a[::-1] ** 2, b),
    "kinks": lambda a, b: jnp.maximum(a, b[PICK]) * jnp.abs(b),
    "sort": lambda a, b: jnp.sort(a) * b,
    "moving index": lambda a, b: a[jnp.argmax(b)] * b,
    "cumsum": lambda a, b: jnp.cumsum(a) * jnp.cumprod(jnp.cos(b)),
    "prod": lambda a, b: a * jnp.tile(b.reshape(2, 4).prod(0), 2),
    "multiply": lambda a, b: a.at[np.array([2, 6])].multiply(b[:2], unique_indices=True),
    "scan": lambda a, b: jax.lax.scan(lambda c, v: (jnp.sin(c + v), c), b[0], a)[1],
    "cond": lambda a, b: jax.lax.cond(a[0] > 0, lambda: a * b, lambda: b[::-1] ** 2),
    "relu": lambda a, b: jax.nn.relu(a) * jax.nn.softplus(b),
    "rule": lambda a, b: ruled(a) + b,
    "modulus": lambda a, b: jnp.abs(a + 1j * b[::-1]),
    "reference": summed_in_a_reference,
}


def read(evaluate, n, *args):
    traced = tracing.trace(tabc.Problem(evaluate, [(-1, 1)] * n, args=args)._spec, np.dtype(float))
    return dependence.of(traced.program.jaxpr, traced.data), lambda x: traced.program(traced.data, x)


def claimed_and_seen(steps):
    """Where the Jacobian and the Hessian may be other than 0, the rows that may bend, and the same as observed."""

    def evaluate(x):
        a, b = x[:N], x[N:]
        for step in steps:
            a, b = step(a, b), a
        return tabc.Values(a[0], a[1:])

    found, values_fn = read(evaluate, 2 * N)
    jacobian, hessian = np.zeros((N, 2 * N + 1), bool), np.zeros((2 * N + 1,) * 2, bool)
    for row, variables in zip(jacobian, found.values):
        row[list(variables)] = True
    for first, second in found.pairs:
        hessian[np.ix_(list(first), list(second))] = True
    points = np.random.default_rng(0).uniform(-1, 1, (20, 2 * N))
    both_fn = jax.jit(jax.vmap(lambda x: (jax.jacrev(values_fn)(x), jax.hessian(values_fn)(x))))
    slopes, bends = (np.any(np.asarray(each) != 0, axis=0) for each in both_fn(points))
    claimed = jacobian[:, :-1], (hessian | hessian.T)[:-1, :-1], jacobian[:, dependence.CURVED]
    return claimed, (slopes, bends.any(axis=0), bends.any(axis=(1, 2)))


@pytest.mark.parametrize("name", FOLLOWED)
def test_the_usual_operations_are_followed_entry_by_entry(name):
    claimed, seen = claimed_and_seen([FOLLOWED[name]])
    np.testing.assert_equal(claimed, seen)


@pytest.mark.thorough
def test_no_derivative_lies_outside_the_pattern():
    rng, steps = np.random.default_rng(1), [*FOLLOWED.values(), *OTHERS.values()]
    for other in OTHERS.values():
        for claimed, seen in zip(*claimed_and_seen([rng.choice(steps), other, rng.choice(steps[: len(FOLLOWED)])])):
            assert seen.any() and not np.any(seen & ~claimed)


def test_kinks_are_noticed_and_the_data_that_was_used_is_reported():
    assert read(lambda x: jnp.exp(x).sum(), 3)[0].smooth and not read(lambda x: jnp.abs(x).sum(), 3)[0].smooth
    found = read(lambda x, scale, at: tabc.Values(x[0], scale * x[at]), 3, np.zeros(2), np.array([2, 1]))[0]
    assert found.values == [{0}, {2}, {1}] and len(found.read) == 1


@pytest.mark.parametrize("step", ["modulus", "reference"])
def test_nothing_is_lost_in_a_complex_number_or_a_mutable_array(step):
    for claimed, seen in zip(*claimed_and_seen([OTHERS[step]])):
        assert seen.any() and not np.any(seen & ~claimed)


@pytest.mark.parametrize(
    "use_fn",
    [
        lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))[-1],
        lambda x: jnp.zeros(1).at[np.zeros(3, int)].max(x)[0],
        lambda x: jax.lax.reduce_window(x, -np.inf, jax.lax.max, (2,), (1,), "VALID").sum(),
        lambda x: jax.lax.reduce_precision(x, 5, 3).sum(),
    ],
)
def test_an_operation_without_a_rule_may_have_kinks_in_all_that_it_reads(use_fn):
    found = read(use_fn, 3)[0]
    assert not found.smooth and found.kinked == found.counted == {0, 1, 2}


def chain(x):
    return tabc.Values(jnp.sum((x[1:] - x[:-1] ** 2) ** 2), x[2:] * x[:-2] - 1, jnp.sin(x[::2]) - x[1::2])


def with_border(x):
    f, g, h = chain(x)
    return tabc.Values(f, g * x[17] + x[40] ** 2, h)


def with_thick_rows(x, inner=chain):
    f, g, h = inner(x)
    return tabc.Values(f, jnp.append(g, jnp.sum(x**2)), jnp.append(h, jnp.sum(x[5:])))


@pytest.mark.parametrize(
    ("evaluate", "shape"),
    [
        (chain, (True, 0, 0)),
        (with_border, (True, 2, 0)),
        (with_thick_rows, (True, 0, 2)),
        (lambda x: with_thick_rows(x, with_border), (True, 2, 2)),
        (lambda x: with_thick_rows(x)._replace(fun=jnp.sin(x.sum())), (False, 0, 2)),
    ],
    ids=["band", "border", "dense row", "both", "dense"],
)
def test_the_newton_step_is_that_of_the_dense_matrices(evaluate, shape):
    n, rng = 94, np.random.default_rng(2)
    found, values_fn = read(evaluate, n)
    pattern, m = ordering.pattern_of(found, n), len(found.values) - 1
    assert (pattern.band.blocks > 1, pattern.band.border, pattern.dense.size) == shape
    assert pattern.colours.max() < 12 or not shape[0]
    x, multipliers, weight, miss = rng.uniform(-1, 1, n), *rng.uniform(0.1, 2, (3, m))

    @jax.jit
    def both(diagonal):
        taken, jacobian = sparse.derivatives(pattern, values_fn, multipliers, None, x), jax.jacfwd(values_fn)(x)
        hessian, rows = jax.hessian(lambda at: values_fn(at) @ np.append(1, multipliers))(x), jacobian[1:]
        dense = hessian + jnp.diag(diagonal) + rows.T * weight @ rows, -jacobian[0] - (weight * miss) @ rows
        return newton.solve(pattern, taken, diagonal, weight, taken.gradient, miss), dense

    step, dense = both(rng.uniform(300, 400, n))
    np.testing.assert_allclose(step, np.linalg.solve(*dense), atol=1e-12)
    assert np.isnan(both(np.full(n, -50.0))[0]).any()
