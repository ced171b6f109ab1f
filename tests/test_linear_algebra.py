"""Models that factorise matrices, whose batches can hang a CPU search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CORES, output, python

import tabcpso_jax as tabc
from tabcpso_jax._compat import fingerprint, lapack

guarded = pytest.mark.skipif(not lapack.NEEDED, reason="this jaxlib needs no guard")


def spd(x):
    return jnp.outer(x, x) + jnp.diag(1 + x**2)


MODELS = {
    "solve": lambda x: jnp.linalg.solve(spd(x), x),
    "slope of solve": jax.jacrev(lambda x: jnp.linalg.solve(spd(x), x)),
    "cholesky in a scan": lambda x: jax.lax.scan(lambda c, _: (jnp.linalg.cholesky(spd(c))[-1], c), x, length=2)[0],
    "eigh in a cond": lambda x: jax.lax.cond(x[0] > 0, lambda: jnp.linalg.eigvalsh(spd(x)), lambda: x),
    "a batch of its own": lambda x: jnp.linalg.slogdet(jnp.stack([spd(x), spd(2 * x)]))[1],
    "svd": lambda x: jnp.linalg.pinv(spd(x)[:3]),
    "qr": lambda x: jnp.linalg.qr(spd(x))[0],
    "eig": lambda x: abs(jnp.linalg.eigvals(spd(x)[::-1])),
    "tridiagonal": lambda x: jax.lax.linalg.tridiagonal_solve(x.at[0].set(0), 9 + x, x.at[-1].set(0), x[:, None]),
}


def lapack_operands(function, x):
    """The shape of the first operand of each call to LAPACK."""
    lines = jax.jit(function).lower(x).as_text().splitlines()
    return [line.split(" : (tensor<")[1].split(">")[0].split("x")[:-1] for line in lines if "@lapack_" in line]


@guarded
@pytest.mark.parametrize("name", MODELS)
def test_batches_become_loops_with_the_same_values(name):
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        x, batched = np.random.default_rng(0).normal(size=(7, 4)), jax.vmap(MODELS[name])
        safe = lapack.unbatched(batched, fingerprint.of(jax.make_jaxpr(MODELS[name])(x[0]).jaxpr).primitives, "cpu")
        np.testing.assert_allclose(jax.jit(safe)(x), jax.jit(batched)(x), rtol=1e-10, atol=1e-12)
        before, after = lapack_operands(batched, x), lapack_operands(safe, x)
    assert any("7" in shape for shape in before)
    assert after and all(len(shape) <= 2 and "7" not in shape for shape in after)


WRAPPERS = {
    "vmap": jax.vmap,
    "vmap of jacfwd": lambda f: jax.vmap(jax.jacfwd(f)),
    "jacrev of vmap": lambda f: jax.jacrev(jax.vmap(f)),
    "vmap of jacrev of jacrev": lambda f: jax.vmap(jax.jacrev(jax.jacrev(f))),
}


@guarded
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_batches_that_the_caller_adds_become_loops_too(wrapper):
    def function(x):
        inner = lapack.unbatched(lambda i: MODELS["solve"](x)[i] + MODELS["svd"](x)[i, 0], frozenset({"lu"}), "cpu")
        return inner(np.arange(2))  # It closes over a tracer, and takes an input that has no derivative.

    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        x, wrap = np.random.default_rng(0).normal(size=(7, 4)), WRAPPERS[wrapper]
        plain = jax.jit(wrap(lambda x: MODELS["solve"](x)[:2] + MODELS["svd"](x)[:2, 0]))
        np.testing.assert_allclose(jax.jit(wrap(function))(x), plain(x), rtol=1e-9, atol=1e-11)
        after = lapack_operands(wrap(function), x)
    assert after and all(len(shape) <= 2 and "7" not in shape for shape in after)


def test_an_unused_result_does_not_spoil_a_gradient():
    both = lapack.unbatched(lambda x: (3 * x, jnp.nan * x), frozenset({"lu"}), "cpu")
    assert jax.grad(lambda x: both(x)[0])(1.0) == 3


@guarded
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU calls LAPACK")
@pytest.mark.parametrize("model", [jnp.sin, MODELS["solve"]], ids=["plain", "factorising"])
def test_solve_and_its_derivatives_leave_no_batch_under_vmap(model):
    problem = tabc.Problem(lambda x, p: jnp.sum((model(x) - p) ** 2), [(-1, 1)] * 4, args=(0.1,))
    slope = jax.jacfwd(lambda p: tabc.solve(problem, jax.random.key(0), args=(p,), method="paper").x)
    after = lapack_operands(jax.vmap(slope), jnp.linspace(0, 0.1, 7))
    assert after and all(len(shape) <= 2 for shape in after)


def test_a_stiffness_matrix_does_not_hang_the_search():
    """Twelve springs in series, of least total stiffness for a stretch of 1 under a unit load: each is 12."""
    code = f"""
import os
if {CORES}: os.sched_setaffinity(0, {CORES})
import jax, jax.numpy as jnp, numpy as np, tabcpso_jax as tabc
strain = np.eye(12) - np.eye(12, k=-1)
def stretch(k):
    return jnp.linalg.solve((strain.T * k) @ strain, np.eye(12)[-1])[-1] - 1
problem = tabc.Problem(jnp.sum, [(1, 50)] * 12, ineq=stretch)
result = tabc.minimize(problem)
print(result.fun, result.agreement, result.sensitivity.ineq[0])
"""
    assert [float(word) for word in output(python(code), timeout=300).split()] == pytest.approx([144, 30, 144])
