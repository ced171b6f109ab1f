"""A plain call spares JAX's compiles, and must still give the very bits that the user's own call does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tabcpso_jax as tabc
from tabcpso_jax._compat import eager

N = 24
AT, WEIGHTS = np.array([3, -1, 0, 3, 17]), np.linspace(0.3, 7, N)
AWKWARD = [0.0, -0.0, 1e-310, -3e-308, 1e-200, 1e200, 2.0**53 + 2, np.inf, -np.inf, np.nan]
fused, shared = jax.jit(lambda x, y: x * y + x), jax.jit(lambda x, y: x / jnp.broadcast_to(y[0], x.shape))
folded, shifted = jax.jit(lambda x: x / WEIGHTS), jax.jit(lambda x: x + 0.0)

OPERATIONS = {
    "arithmetic": lambda x, y: (x + y, x - y, x * y, x / y, -x, abs(x), x**2, jnp.square(x), jnp.sqrt(x), x**3),
    "numbers": lambda x, y: (2.5 * x, x / 3, 3 / x, x[0] / 7, x / y[0], WEIGHTS * x, x / WEIGHTS, jnp.add(1.0, 2)),
    "jitted": lambda x, y: (fused(x, y), shared(x, y), folded(x), shifted(x), jnp.diff(x, prepend=0)),
    "comparing": lambda x, y: (x < y, x == y, x >= 0, (x > 0) & (y != 0), jnp.where(x > y, x, 0), jnp.maximum(x, y)),
    "indexing": lambda x, y: (x[AT], x[-2], x[::-3], x[AT + 20], x[WEIGHTS > 2], x.reshape(4, 6)[1:, AT[:3]]),
    "writing": lambda x, y: (x.at[AT].add(y[:5]), x.at[2].set(1), jax.lax.dynamic_update_slice(x, y[:5], (22,))),
    "joining": lambda x, y: (jnp.stack([x, y]).T, jnp.r_[x, 1, y[:0]], jnp.pad(x, 2), jnp.tile(x, 2), jnp.split(x, 3)),
    "types": lambda x, y: (x.astype(int), x.astype(np.float32) * 3, (x > 0) * y, jnp.arange(N) * 2**62, jnp.ones(2)),
    "whole": lambda x, y: (jnp.asarray(AT) // 2, jnp.asarray(AT) / 3, jnp.asarray(AT + 2**53) * 1.0, jnp.full(2, 1.5)),
    "empty": lambda x, y: (x[AT[:0]] - WEIGHTS[:0], jnp.concatenate([x[:0], y[AT[:0]]]), x[:0].reshape(0, 3).T),
    "transformed": lambda x, y: (jax.grad(lambda z: (z * z / y).sum())(x), jax.vmap(jnp.multiply)(x, y)),
    "left to JAX": lambda x, y: (x @ y, jax.nn.relu(x), jax.random.uniform(jax.random.key(0), (2,)) * x[0]),
}


@pytest.fixture
def compiles():
    """The names of the programs that are compiled meanwhile."""
    names = []

    def note(event, _, fun_name="", **__):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_results_are_jaxs_own_to_the_bit(name, x64):
    rng = np.random.default_rng(0)
    for draw in range(30):
        numbers = rng.normal(size=(2, N)) * 10.0 ** rng.integers(-3, 4, (2, N))
        numbers[rng.random((2, N)) < 0.3 * (draw % 2)] = AWKWARD[draw // 2 % len(AWKWARD)]
        with eager.sparing(object()):
            found = OPERATIONS[name](*map(jnp.asarray, numbers))
        wanted = OPERATIONS[name](*map(jnp.asarray, numbers))
        for place, (ours, own) in enumerate(zip(*map(jax.tree.leaves, (found, wanted)), strict=True)):
            assert (type(ours), jax.typeof(ours)) == (type(own), jax.typeof(own)), place
            assert np.asarray(ours).tobytes() == np.asarray(own).tobytes(), (place, ours, own)


def test_only_what_xla_rounds_in_its_own_way_is_compiled(compiles):
    def model(x):
        picked = jnp.asarray(x)[np.arange(37) % 11 - 3]
        return jnp.sum(jnp.where(picked > 0.5, picked**2, jnp.sqrt(picked)) * 3 - 1)

    assert tabc.Problem(model, [(0, 1)] * 11).evaluate(np.full(11, 0.25)).fun == 18.5
    assert compiles == ["jit(_reduce_sum)"]


def test_a_model_that_is_called_often_is_left_to_jax(compiles):
    problem = tabc.Problem(lambda x: (jnp.asarray(x) * 2)[0], [(0, 1)] * 41)
    for _ in range(eager.CALLS):
        problem.evaluate(problem.upper)
    assert not compiles
    assert problem.evaluate(problem.upper).fun == 2 and compiles


def test_a_mistake_gets_jaxs_own_error():
    with eager.sparing(object()), pytest.raises(TypeError, match="incompatible shapes"):
        jax.lax.add(np.ones(2, np.int32), np.ones(3, np.int32))
