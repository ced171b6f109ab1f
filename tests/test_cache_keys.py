"""However a model holds its data, and however it is edited, the caches give the answer of that very model."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tabcpso_jax as tabc
from tabcpso_jax._compat import xla
from tabcpso_jax.runtime import disk_cache, programs

SIZE = 350  # JAX 0.12 keeps a constant of over 1,024 bytes out of a program's text.


def in_a_rule(data):
    scaled = jax.custom_jvp(lambda x: x * data)
    scaled.defjvp(lambda x, dx: (x[0] * data, dx[0] * data))
    return scaled


def in_a_reverse_rule(data):
    scaled = jax.custom_vjp(lambda x: x * data)
    scaled.defvjp(lambda x: (x * data, None), lambda _, back: (back @ data,))
    return scaled


def on_the_device(data):
    with jax.enable_x64(True):
        placed = jnp.array(data)
    return jax.jit(lambda x: x * placed)


def in_a_reference(data):
    with jax.enable_x64(True):
        reference = jax.new_ref(jnp.array(data))
    return lambda x: x * reference[...]


# Each makes the function x -> x * data.
HOLDERS = {
    "closure": lambda data: lambda x: x * data,
    "jit": lambda data: jax.jit(lambda x: x * data),
    "jit in jit": lambda data: jax.jit(lambda x: jax.jit(lambda y: y * data)(x)),
    "device": on_the_device,
    "scan": lambda data: jax.jit(lambda x: jax.lax.scan(lambda c, _: (c * data, None), x + 0 * data, length=1)[0]),
    "cond": lambda data: lambda x: jax.lax.cond(x > 9, lambda: 0 * data, jax.jit(lambda: x * data)),
    "checkpoint": lambda data: jax.checkpoint(jax.jit(lambda x: x * data)),
    "forward rule": in_a_rule,
    "reverse rule": in_a_reverse_rule,
    "list": lambda data: jax.jit(lambda x: x * jnp.array(data.tolist())),
}


def fitted(scaled, goal=1.0):
    result = tabc.minimize(lambda x: ((scaled(x[0]) - goal) ** 2).sum() + x[1] ** 2, [(-3, 3)] * 2, max_evals=60)
    assert result.success, result
    return result


def as_a_new_process():
    programs._slot.cache_clear()


@pytest.mark.parametrize("holder", HOLDERS)
def test_other_data_of_the_same_shape_gets_its_own_answer(holder):
    first = np.random.default_rng(0).uniform(0.5, 1, SIZE)
    for entry in (0.7, 40.0):
        data = np.where(np.arange(SIZE) == SIZE // 2, entry, first)  # A printed array would not show it.
        assert fitted(HOLDERS[holder](data)).x[0] == pytest.approx(data.sum() / (data @ data))


def test_data_in_a_mutable_array_is_refused():
    with pytest.raises(TypeError, match="made outside"):
        fitted(in_a_reference(np.ones(SIZE)))


def aligned(value):
    """A CPU adopts such an array where it would copy another, and NumPy makes one about one time in four."""
    room = np.full(SIZE + 8, value)
    return room[-room.ctypes.data % 64 // 8 :][:SIZE]


@pytest.mark.parametrize("holder", ["jit", "scan", "forward rule", "reverse rule"])
def test_data_that_was_overwritten_in_place_does_not_change_a_kept_program(holder, monkeypatch):
    fitted(HOLDERS["closure"](np.ones(SIZE)))  # The solver's own steps may come from the disk.
    monkeypatch.setenv("TABCPSO_CACHE", "off")  # A model's program from there would have a copy of its own.
    first = fitted(HOLDERS[holder](data := aligned(0.5)))
    assert first.x[0] == pytest.approx(2)
    data[:] = 4.0
    np.testing.assert_array_equal(fitted(HOLDERS[holder](aligned(0.5))).runs.x, first.runs.x)
    if holder == "jit":
        assert fitted(HOLDERS[holder](data)).x[0] == pytest.approx(0.25)


@pytest.mark.thorough
def test_nor_does_it_change_what_solve_and_evaluate_have_kept():
    def problem_of(data):
        scaled = HOLDERS["jit"](data)
        return tabc.Problem(lambda x: ((scaled(x[0]) - 1) ** 2).sum(), [(-3, 3)])

    with jax.enable_x64(True):
        for _ in range(2):
            problem = problem_of(data := aligned(0.5))
            assert tabc.solve(problem, jax.random.key(0), max_evals=60).x[0] == pytest.approx(2)
            assert problem.evaluate(np.full((3, 1), 2.0)).fun == pytest.approx(0)
            data[:] = 4.0


@pytest.mark.thorough
def test_a_fit_through_diffrax_gets_its_own_data():
    diffrax = pytest.importorskip("diffrax")
    times = np.linspace(0, 1, SIZE)

    def decay(rate):
        forcing = np.full(SIZE, rate)
        term = diffrax.ODETerm(jax.jit(lambda t, y, k: -k * jnp.interp(t, times, forcing) * y))
        return lambda k: diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, args=k, throw=False).ys

    for rate in (1.0, 2.0):
        assert fitted(decay(rate), np.exp(-1)).x[0] == pytest.approx(1 / rate, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(2))
def test_each_edit_has_the_answer_that_it_has_with_no_cache(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    model = {"data": rng.uniform(0.5, 1, SIZE), "holder": "jit", "goal": 1.0, "bend": jnp.sinh}
    edits = [
        lambda: {"data": rng.uniform(0.5, 2, SIZE)},
        lambda: {"data": np.where(np.arange(SIZE) == rng.integers(SIZE), 9.0, model["data"])},
        lambda: {"data": model["data"].astype(np.float32).astype(float)},
        lambda: {"data": np.roll(model["data"], 1)},
        lambda: {"holder": rng.choice(["jit in jit", "device", "scan", "checkpoint"])},
        lambda: {"goal": rng.uniform(0.5, 2)},
        lambda: {"bend": rng.choice([jnp.arcsinh, jnp.expm1])},
    ]

    def answer():
        as_a_new_process()
        scaled = HOLDERS[model["holder"]](model["data"])
        return fitted(lambda x: model["bend"](scaled(x) / 9), model["goal"] / 9).runs.x

    answer()
    for edit in rng.permutation(edits):
        model |= edit()
        cached = answer()
        with monkeypatch.context() as patch:
            patch.setenv("TABCPSO_CACHE", "off")
            np.testing.assert_array_equal(cached, answer())


def test_entries_of_the_first_version_are_never_read(tmp_path, monkeypatch):
    monkeypatch.setenv("TABCPSO_CACHE", str(tmp_path))
    key = xla.target(jax.devices()[0])
    old = tmp_path / f"{hashlib.sha256(key.encode()).hexdigest()}.tabcpso-program"
    old.write_bytes(hashlib.sha256(old.name.encode() + b"stale").digest() + b"stale")
    with pytest.raises(FileNotFoundError):
        disk_cache.read(key)


@pytest.mark.parametrize("max_evals", [60, 50_000])
def test_another_python_number_or_a_first_x0_compiles_no_search(monkeypatch, max_evals):
    def solved(centre, **options):
        problem = tabc.Problem(lambda x: 3.0 * ((x - centre) ** 2).sum(), [(-3, 3)] * 2, **options)
        return tabc.minimize(problem, max_evals=max_evals, runs=1, target=1e-16)

    solved(0.5)
    monkeypatch.setattr(programs, "_tracing", None)  # Nothing can be compiled without it.
    assert solved(-1.25).x == pytest.approx([-1.25] * 2, abs=1e-6)
    assert solved(2.0, x0=[2.0, 2.0]).nfev <= 2
