"""Models with a loop of unknown length, whose cost varies by point."""

import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compiles

import tabcpso_jax as tabc
from tabcpso_jax.problem import tracing
from tabcpso_jax.runtime import machine, model

STIFF = 30


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_each_point_takes_only_its_own_trips_and_idle_runs_take_none(method):
    trips = []

    def note(state):
        trips.extend(np.array(state).reshape(-1, 2))
        return np.ones(state.shape[:-1], state.dtype)

    def fun(x, centre):
        needed = jnp.where(x[0] > 2.5, STIFF, 1) + 0 * jax.lax.stop_gradient(x[0])

        def trip(done):
            return done + jax.pure_callback(note, done, jnp.stack([done, needed]), vmap_method="expand_dims")

        return ((x - centre) ** 2).sum() + 0 * jax.lax.while_loop(lambda done: done < needed, trip, 0 * needed)

    result = tabc.minimize(fun, [(-3, 3)] * 2, args=(np.ones(2),), method=method, runs=3, max_evals=200)
    done, needed = np.array(trips).T
    assert np.all(done < needed) and needed.max() == STIFF and result.fun < (1e-12 if method == "hybrid" else 1)
    assert np.sum(done == 0) <= result.nfev + result.njev + result.diagnostics["plain_calls"]
    assert np.sum(done == 0) >= result.nfev


def decay(x, times, measured):
    term = diffrax.ODETerm(lambda _, amount, rates: -rates[0] * amount - rates[1] * amount**2)
    options = {"stepsize_controller": diffrax.PIDController(1e-7, 1e-10), "max_steps": 256, "throw": False}
    solved = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, 2.0, None, 1.0, 10**x, saveat=diffrax.SaveAt(ts=times), **options
    )
    return tabc.Values(jnp.sum((solved.ys - measured) ** 2), x[0] - x[1] - 1)


def in_closed_form(rates, times):
    return rates[0] / ((rates[0] + rates[1]) * jnp.exp(rates[0] * times) - rates[1])


@pytest.mark.thorough
def test_an_adaptive_ode_compiles_twice_and_is_differentiated_forwards(x64):
    times = np.linspace(0.2, 2, 6)
    measured = np.asarray(in_closed_form((1, 2), times))
    problem = tabc.Problem(decay, [(-1, 3)] * 2, args=(times, measured))
    with compiles() as seen:
        result = tabc.minimize(problem, runs=2, max_evals=60_000, target=1e-12)
    assert len(seen) == 2 and result.runs.x == pytest.approx(np.log10([[1, 2]] * 2), abs=1e-4)
    assert "differences" not in result.message

    traced, points = tracing.trace(problem._spec, np.dtype(float)), np.array([[0.5, 0.1], [-0.5, 0.7]])
    with pytest.raises(TypeError):
        jax.eval_shape(jax.jacfwd(traced.at), points[0])
    forwards = jax.jit(jax.vmap(jax.jacfwd(lambda x: traced.program.forward_only(traced.data, x)[0])))(points)
    exact = jax.jit(jax.vmap(jax.grad(lambda x: jnp.sum((in_closed_form(10**x, times) - measured) ** 2))))(points)
    assert np.asarray(forwards) == pytest.approx(np.asarray(exact), rel=1e-4)


def test_a_users_own_reverse_rule_is_kept():
    @jax.custom_vjp
    def halved(x):
        return jax.lax.while_loop(lambda y: y[0] > 1, lambda y: y / 2, x)

    halved.defvjp(lambda x: (halved(x), None), lambda _, pull: (7 * pull,))
    traced = tracing.trace(tabc.Problem(lambda x: halved(x)[0], [(0, 9)])._spec, np.dtype(np.float32))
    assert model.jacobian_of(traced.program, lambda own, x: own(traced.data, x), jnp.ones(1), 1, None) == 7


def test_a_small_looping_model_leaves_an_accelerator_only_if_none_was_chosen(monkeypatch):
    gpu = types.SimpleNamespace(platform="gpu")
    assert machine.loops_on_cpu(gpu, 30, 36) and not machine.loops_on_cpu(gpu, 30, 10**6)
    assert not machine.loops_on_cpu(gpu, 30_000, 36) and not machine.loops_on_cpu(jax.devices("cpu")[0], 30, 36)

    def message(**options):
        halving = tabc.Problem(lambda x: jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x[0]), [(0, 9)] * 2)
        return tabc.minimize(halving, method="paper", runs=1, max_evals=100, **options).message

    monkeypatch.setattr(machine, "loops_on_cpu", lambda *_: True)
    assert "It ran on the CPU" in message() and "CPU" not in message(devices=jax.devices())
