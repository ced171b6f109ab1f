"""Models that factorise matrices, whose batches can hang a CPU search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import output, python

from tabcpso_jax.problem import fingerprint, lapack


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


@pytest.mark.parametrize("name", MODELS)
def test_batches_become_loops_with_the_same_values(name):
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        x, batched = np.random.default_rng(0).normal(size=(7, 4)), jax.vmap(MODELS[name])
        safe = lapack.unbatched(batched, fingerprint.of(jax.make_jaxpr(MODELS[name])(x[0]).jaxpr).primitives, "cpu")
        np.testing.assert_allclose(jax.jit(safe)(x), jax.jit(batched)(x), rtol=1e-10, atol=1e-12)
        before, after = lapack_operands(batched, x), lapack_operands(safe, x)
    assert any("7" in shape for shape in before)
    assert after and all(len(shape) <= 2 and "7" not in shape for shape in after)


def test_a_stiffness_matrix_does_not_hang_the_search():
    """Twelve springs in series, of least total stiffness for a stretch of 1 under a unit load: each is 12."""
    code = """
import jax, jax.numpy as jnp, numpy as np, tabcpso_jax as tabc
strain = np.eye(12) - np.eye(12, k=-1)
def stretch(k):
    return jnp.linalg.solve((strain.T * k) @ strain, np.eye(12)[-1])[-1] - 1
problem = tabc.Problem(jnp.sum, [(1, 50)] * 12, ineq=stretch)
result = tabc.minimize(problem)
print(result.fun, result.agreement, result.sensitivity.ineq[0])
"""
    assert [float(word) for word in output(python(code), timeout=300).split()] == pytest.approx([144, 30, 144])
