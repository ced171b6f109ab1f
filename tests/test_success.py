"""One rule for success: the user's own functions confirm the answer, and the model is not unbounded."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl_model, compiles

import tabcpso_jax as tabc
from tabcpso_jax.cli import main
from tabcpso_jax.problem import tracing
from tabcpso_jax.runtime import poles, runaway

BOX, OPEN, SHORT = [(-5, 5)] * 2, [(0, None)] * 2, {"runs": 3, "max_evals": 400}
K = {"k": 1.0}


def body(total, _):
    return total + K["k"], None


@jax.jit
def jitted(x):
    return (x[0] - K["k"]) ** 2 + x[1] ** 2


def scanned(x):
    return (x[0] - jax.lax.scan(body, 0 * x[0], length=1)[0]) ** 2 + x[1] ** 2


def shifted(x):
    return x - K["k"]


def nested(x):
    return jax.checkpoint(shifted)(x[0]) ** 2 + x[1] ** 2


@pytest.fixture
def own_caches(monkeypatch):
    """Emptying JAX's caches would make later tests trace and compile again."""
    monkeypatch.setattr(jax, "clear_caches", lambda: None)


@pytest.mark.thorough
@pytest.mark.parametrize("fun", [jitted, scanned, nested])
def test_a_global_behind_jaxs_own_caches_is_missed_neither_by_us_nor_then_by_the_user(fun, monkeypatch, x64):
    assert tabc.minimize(fun, BOX, **SHORT).x[0] == pytest.approx(1)
    monkeypatch.setitem(K, "k", 3.0)
    result = tabc.minimize(fun, BOX, **SHORT)
    assert result.success and result.x[0] == pytest.approx(3) and "stale" in result.message
    assert fun(result.x) == result.fun < 1e-12


@pytest.mark.parametrize("through", ["closure", "args"])
def test_a_model_that_changes_during_the_search_gives_no_success(through, own_caches):
    centre = np.array(2.0)
    fun, args = (bowl_model, (centre,)) if through == "args" else (lambda x: bowl_model(x, centre[()]), ())
    result = tabc.minimize(fun, BOX, args=args, callback=lambda _: centre.fill(3), **SHORT)
    assert (result.success, result.status) == (False, "unconfirmed") and "changed during the search" in result.message
    assert result.fun == bowl_model(result.x, 3.0).fun and str(result).startswith("NOT CONFIRMED")


RNG, COUNTER = np.random.default_rng(0), itertools.count()


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x @ x + RNG.normal(0, 1e-9),
        lambda x: tabc.Values(x[0], jnp.mean(RNG.normal(size=200) > x[0]) - 0.05),
        lambda x: x @ x + next(COUNTER),
        jax.jit(lambda x: x @ RNG.normal(size=2)),
    ],
)
def test_a_traced_model_that_draws_is_refused_before_any_search(fun):
    with compiles() as seen, pytest.raises(ValueError, match=r"each time that they are traced.*jit=False"):
        tabc.minimize(fun, BOX)
    assert not seen


def test_a_plain_call_that_fails_confirms_nothing_and_loses_nothing():
    def traced_only(x, p):
        assert isinstance(x, jax.core.Tracer), "no plain calls"
        return bowl_model(x, p)

    result = tabc.minimize(traced_only, BOX, args=(2.0,), **SHORT)
    assert (result.success, result.feasible, result.status) == (False, False, "unconfirmed")
    assert result.fun == pytest.approx(4.5) and "no plain calls" in result.message


def test_other_arithmetic_on_numpy_gives_no_success(own_caches):
    result = tabc.minimize(lambda x, p: bowl_model(x, p + isinstance(x, np.ndarray)), BOX, args=(2.0,), **SHORT)
    assert result.status == "unconfirmed" and "otherwise on NumPy" in result.message


def test_an_answer_on_a_jump_that_another_rounding_moves_is_found():
    def stepped(x):
        edge = 1 - 1e-15 * isinstance(x, np.ndarray)
        return jnp.sum((x >= edge) * 9.0 - x)

    result = tabc.minimize(stepped, BOX, runs=3, max_evals=20_000)
    assert result.success and result.fun == pytest.approx(-2, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_compiled_arithmetic_on_counts_is_that_of_the_formula(seed, x64):
    rng = np.random.default_rng(seed)
    count, share = int(rng.choice([60, 100, 300, 500, 700, 1000])), float(rng.choice([0.05, 0.1, 0.15, 0.3]))
    loads = np.arange(float(count))

    def limits(x):
        failures = loads > x[0]
        return [jnp.mean(failures) - share, 100 * jnp.mean(failures) - 100 * share, failures.sum() / count - share]

    traced, x = tracing.trace(tabc.Problem(jnp.sum, BOX, ineq=limits)._spec, np.dtype(float)), np.zeros(2)
    x[0] = count - round(count * share) - 0.5
    with jax.disable_jit():
        wanted = np.array(limits(x), float)
    assert np.array_equal(jax.jit(traced.at)(x)[1:], wanted) and wanted[0] == wanted[2] == 0


def share_of_failures(count, share, through_args=False):
    loads = np.random.default_rng(0).lognormal(0, 0.3, count)

    def model(x, most=share):
        return tabc.Values(x[0] + x[1] ** 2, jnp.mean(loads > x[0]) - most)

    problem = tabc.Problem(model, BOX, args=(share,) * through_args)
    return tabc.minimize(problem, runs=3, max_evals=15_000), np.sort(loads)[-1 - round(count * share)]


@pytest.mark.parametrize("through_args", [False, True])
def test_the_last_allowed_failure_is_not_lost(through_args):
    result, least = share_of_failures(500, 0.05, through_args)
    assert result.success and result.fun == pytest.approx(least, abs=1e-6)


def test_if_the_users_own_call_loses_it_that_is_said():
    result = share_of_failures(500, np.float64(0.05))[0]
    assert not result.success and "jnp.sum(...) / count" in result.message


@pytest.mark.parametrize("options", [{"runs": 3, "max_evals": 8000}, {"jit": False, "max_evals": 1400}], ids=str)
def test_unbounded(options, tmp_path):
    problem = tabc.Problem(lambda x: jnp.log1p(x).sum(), OPEN, ineq=lambda x: x[0] - 7, maximize=True)
    result = tabc.minimize(problem, **options)
    assert (result.status, result.success, result.feasible) == ("unbounded", False, True) and "x[1]" in result.message
    result.save(tmp_path / "result")
    assert str(tabc.load(tmp_path / "result")).startswith("UNBOUNDED")
    assert tabc.minimize(problem, target=10, **options).success
    drifting = tabc.minimize(lambda x: (x[0] - 1) ** 2, OPEN, ineq=lambda x: x[0] - 7, **options)
    assert drifting.success and drifting.fun < 1e-12


def test_the_command_does_not_call_that_solved(tmp_path, capsys):
    (path := tmp_path / "open.py").write_text(
        "import tabcpso_jax as t\nproblem = t.Problem(lambda x: x[0] - x[1], [(0, None)] * 2, ineq=lambda x: x[0] - 7)"
    )
    assert main(["solve", str(path), "--runs", "3", "--max-evals", "500"]) == 1
    assert "UNBOUNDED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("f", "g", "x", "unbounded"),
    [
        (lambda a, b: -np.log(b), None, (1, 1e18), True),
        (lambda a, b: -np.log(b), None, (1, 50), True),
        (lambda a, b: (a - 90) ** 2 + 1 / b, None, (90, 5), True),
        (lambda a, b: -b / (1 + b), None, (1, 1e16), True),
        (lambda a, b: -a, lambda a, b: a - np.log(b), (np.log(1e17), 1e17), True),
        (lambda a, b: (a - b) ** 2 - np.log(a), None, (1e13 + 1 / 8, 1e13), True),
        (lambda a, b: (a - 1) ** 2, None, (1, 1e18), False),
        (lambda a, b: max(5 - b, 0), None, (1, 5), False),
        (lambda a, b: (b / 1e16 - 1) ** 2, None, (1, 1e16), False),
        (lambda a, b: (b - 1000) ** 2, None, (1, 3), False),
        (lambda a, b: -b, lambda a, b: b - 1e14, (1, 1e14), False),
    ],
)
def test_running_away_is_told_from_drifting_and_from_a_far_optimum(f, g, x, unbounded):
    def rank(point):
        return max(g(*point), 0) if g else 0, f(*point)

    space = tabc.Problem(sum, OPEN)._spec.space
    assert bool(runaway.answered(runaway.probed(space, np.array(x, float), f(*x), np.dtype(float)), rank)) == unbounded


@pytest.mark.parametrize("fun", [lambda x: x[0] - np.exp(x[1]), lambda x: np.log(x[0]) + x[1]], ids=["exp", "log"])
def test_an_overflow_or_a_pole_is_unbounded_too(fun):
    assert tabc.minimize(fun, OPEN, ineq=lambda x: x[0] - 7, jit=False, max_evals=1400).status == "unbounded"


def beside_a_pole(f, x, bounds=((-1, 2), (-1, 2)), g=lambda a, b: 0):
    def rank(point):
        with np.errstate(all="ignore"):
            return max(g(*point), 0), f(*point)

    space, x = tabc.Problem(sum, bounds)._spec.space, np.array(x, float)
    return bool(runaway.answered(poles.followed(space, x, f(*x), np.dtype(float)), rank))


@pytest.mark.parametrize("gap", [1e-8, 1e-10, 1e-13])
@pytest.mark.parametrize(
    ("f", "place", "pole"),
    [
        (lambda a, b: 1 / a + b, 0, True),
        (lambda a, b: 1 / (a - 0.3) + b, 0.3, True),
        (lambda a, b: 1 / (a - b), 0.7, True),
        (lambda a, b: -((a - 0.3) ** -2.0), 0.3, True),
        (lambda a, b: -np.tan(a), np.pi / 2, True),
        (lambda a, b: np.log(abs(a * a - 2)) + b + 1e6, 2**0.5, True),
        (lambda a, b: np.log(abs(a * a - 2) + 1e-10), 2**0.5, False),
        (lambda a, b: -1 / (a * a + 1e-30), 0, False),
        (lambda a, b: abs(a - 0.3) ** 0.1, 0.3, False),
        (lambda a, b: 9.0 * (a > 0.3) - a, 0.3, False),
        (lambda a, b: (a - 0.3) ** 2 + 1e8 - 1e8, 0.3, False),
    ],
)
def test_a_pole_is_told_from_a_narrow_well_a_cusp_and_a_jump(f, place, pole, gap):
    assert beside_a_pole(f, (place - gap, 0.7)) == pole


def test_a_pole_that_a_limit_keeps_out_is_none():
    assert not beside_a_pole(lambda a, b: 1 / a, (-1e-20, 0), bounds=((-1, -1e-20), (-1, 2)))
    assert not beside_a_pole(lambda a, b: 1 / (a - 0.3), (0.3 - 2e-9, 0), g=lambda a, b: a - 0.3 + 1e-9)


@pytest.mark.parametrize("options", [{"runs": 3, "max_evals": 8000}, {"jit": False, "max_evals": 1400}], ids=str)
@pytest.mark.parametrize("place", [0.0, 0.3])
def test_a_pole_inside_the_box_is_no_success(place, options):
    with np.errstate(divide="ignore"):
        result = tabc.minimize(lambda x, at: tabc.Values(1 / (x[0] - at) + x[1], x[1]), BOX, args=(place,), **options)
    assert (result.status, result.success) == ("unbounded", False) and "without limit" in result.message


@pytest.mark.thorough
def test_an_ode_that_blows_up_fails_only_there():
    diffrax = pytest.importorskip("diffrax")
    term, steps = diffrax.ODETerm(lambda t, y, k: k * y**2), diffrax.PIDController(1e-8, 1e-8)

    def end(x):
        options = {"args": x[0], "stepsize_controller": steps, "max_steps": 200}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.01, x[1], **options).ys[0] - 2

    problem = tabc.Problem(lambda x: ((x - 1) ** 2).sum(), [(0.1, 3)] * 2, eq=end)
    result = tabc.minimize(problem, runs=2, max_evals=400)
    assert result.success and result.nfailed > 0 and 1 / result.x[1] - result.x[0] == pytest.approx(0.5, abs=1e-6)
    assert np.isnan(problem.evaluate([[3, 3], [0.5, 0.5]]).eq[:, 0]).tolist() == [True, False]


def test_another_error_in_a_callback_gets_advice():
    def raising(x):
        return jax.pure_callback(lambda _: 1 / 0, jax.ShapeDtypeStruct((), x.dtype), x)

    with pytest.raises(jax.errors.JaxRuntimeError) as caught:
        tabc.minimize(raising, BOX, method="paper", runs=1, max_evals=10)
    assert "return NaN" in " ".join(caught.value.__notes__)


@pytest.mark.thorough
def test_float32_invents_no_conflict():
    problem = tabc.Problem(jnp.sum, [(0, 300)] * 2, eq=lambda x: x[0] * x[1] - 1234.56789, eq_tol=1e-8)
    assert tabc.find_conflict(problem, dtype="float32", runs=3, max_evals=2000) == []
