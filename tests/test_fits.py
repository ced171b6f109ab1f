"""`least_squares`. Most tests share one model: a decay to a level."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import ROOT

import tabcpso_jax as tabc
from experiments.support import made, nist
from tabcpso_jax.cli import main
from tabcpso_jax.result.fit_summary import with_error

T, BOX, thorough = made.DECAY_TIMES, [(0, 10)] * 3, pytest.mark.thorough
Y = made.decays(1)[1][0]


def decay(p, y=Y):
    return made.decay_residuals(p, y, np if isinstance(p, np.ndarray) else jnp)


def curve_fit(model, start, y=Y, **options):
    x, covariance = optimize.curve_fit(model, T, y, start, ftol=1e-15, xtol=1e-15, **options)
    return x, np.sqrt(np.diag(covariance)), covariance


def plain(t, a, k, c):
    return a * np.exp(-k * t) + c


@pytest.fixture(scope="module")
def result():
    return tabc.least_squares(decay, BOX, args=(Y,))


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("sigma", [None, 0.1, np.linspace(0.02, 0.2, 50)], ids=["none", "one", "each"])
def test_the_fit_and_its_errors_are_scipys(sigma, jit):
    result = tabc.least_squares(decay, BOX, args=(Y,), sigma=sigma, jit=jit)
    given = {} if sigma is None else {"sigma": sigma + 0 * T, "absolute_sigma": True}
    x, _, covariance = curve_fit(plain, [1, 1, 1], **given)
    assert result.success and result.x == pytest.approx(x, rel=1e-6) and result.fit.dof == 47
    assert result.fit.covariance == pytest.approx(covariance, rel=1e-4) and result.fit.unidentified == []
    assert result.fit.residuals == pytest.approx(decay(result.x), abs=1e-14) and len(result.optima) == 1
    assert result.fun == pytest.approx(np.sum((decay(result.x) / (1 if sigma is None else sigma)) ** 2), rel=1e-13)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_scipys_and_its_errors_are_not_spoilt_by_outliers(loss, result):
    y = Y + 3.0 * (np.arange(50) % 12 == 5)
    found = tabc.least_squares(decay, BOX, args=(y,), loss=loss, f_scale=0.1)
    theirs = optimize.least_squares(decay, made.DECAY, args=(y,), loss=loss, f_scale=0.1, ftol=1e-15, xtol=1e-15)
    assert found.fun == pytest.approx(2 * theirs.cost, rel=1e-9) and found.x == pytest.approx(theirs.x, rel=1e-5)
    assert found.fit.stderr == pytest.approx(result.fit.stderr, rel=0.6)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_the_errors_allow_for_what_binds(kind, jit):
    result = tabc.least_squares(decay, BOX, jit=jit, **{kind: lambda p: {"tie": p[0] * p[2] - 1.8}})
    x, stderr, _ = curve_fit(lambda t, a, k: plain(t, a, k, 1.8 / a), [2, 1])
    assert result.success and result.x[:2] == pytest.approx(x, rel=1e-6) and result.fit.dof == 48
    assert result.fit.stderr == pytest.approx([*stderr, stderr[0] * 1.8 / x[0] ** 2], rel=1e-4)
    assert -1e-10 < result.constraints["tie"] <= 1e-13 * (kind == "eq") and result.sensitivity.binding == ["tie"]
    assert "Gauss-Newton" in result.strategy and "general" not in result.strategy


def test_a_parameter_on_a_bound_has_no_error_and_the_summary_says_why():
    result = tabc.least_squares(decay, [(0, 10), (0, 10), (0, 0.9)], args=(Y,))
    x, stderr, _ = curve_fit(lambda t, a, k: plain(t, a, k, 0.9), [2, 1])
    assert result.x == pytest.approx([*x, 0.9]) and result.fit.stderr == pytest.approx(
        [*stderr, np.nan], 1e-4, nan_ok=True
    )
    assert "x[2]  0.9, with no error: it lies on a bound" in str(result) and result.fit.dof == 48


@pytest.mark.parametrize("jit", [True, False])
def test_what_the_data_cannot_fix_is_named_and_the_other_errors_stay_right(result, jit):
    box = {"a": (1, 3), "b": (0.5, 2), "k": tabc.Real(0.01, 10, log=True), "c": (0, 10), "unused": (0, 1)}
    xp = jnp if jit else np
    found = tabc.least_squares(
        lambda v: v["a"] * v["b"] * xp.exp(-v["k"] * T) + v["c"] - Y, box, jit=jit, x0=[1.5, 1.3, 1, 1, 0.5]
    )
    errors = found.fit.stderr
    assert found.fit.unidentified == ["a", "b", "unused"] and errors["a"] == errors["unused"] == np.inf
    assert [errors["k"], errors["c"]] == pytest.approx(result.fit.stderr[1:], rel=1e-4) and len(found.optima) == 1
    assert "the data cannot fix it" in str(found)


def test_swapped_terms_are_one_fit_in_the_order_of_x0_and_a_rival_is_shown():
    y = 2 * np.exp(-3 * T) + np.exp(-0.3 * T) + np.random.default_rng(0).normal(0, 0.01, 50)
    for x0 in ([1, 5, 1, 0.1], [1, 0.1, 1, 5]):
        result = tabc.least_squares(lambda p: p[::2] @ jnp.exp(-p[1::2, None] * T) - y, [(0, 10)] * 4, x0=x0)
        assert (result.x[1] > result.x[3]) == (x0[1] > x0[3]) and "different fit" not in result.message
        assert not [own for own in result.optima[1:] if own.fun < 2 * result.fun]
    rivals = tabc.least_squares(lambda p: jnp.array([p[0] ** 2 - 1, 0.1 * p[0] - 0.02]), [(-2, 2)], sigma=0.1)
    assert "A different fit is nearly as good" in rivals.message and np.sign(
        [o.x[0] for o in rivals.optima]
    ).tolist() == [1, -1]


def test_a_search_that_only_stalled_is_no_optimum():
    s = np.array([0.1, 0.2, 0.5, 1, 2, 5, 10])
    rate = 3 * s / (0.7 + s) + np.random.default_rng(0).normal(0, 0.03, 7)
    found = tabc.least_squares(lambda p: p[0] * s / (p[1] + s) - rate, [(0, None)] * 2)
    assert found.x == pytest.approx([3.025, 0.71], abs=1e-3) and all(own.count > 1 for own in found.optima)


def test_a_fixed_parameter_leaves_one_fit():
    t = np.linspace(0, 5, 60)
    y = 2 * np.exp(-0.7 * t) + 1 + np.random.default_rng(0).normal(0, 0.05, 60)
    found = tabc.least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, [(0, 9), (0, 9), (1, 1)], jit=False)
    assert len(found.optima) == 1
    assert found.x == pytest.approx([2, 0.7, 1], abs=0.02)


def test_a_frequency_is_found_among_many_optima():
    y = np.sin(23.4 * T + 1) + np.random.default_rng(0).normal(0, 0.2, 50)
    result = tabc.least_squares(lambda p: p[0] * jnp.sin(p[1] * T + p[2]) - y, [(0, 5), (0, 30), (0, 6.3)])
    assert result.x == pytest.approx([1, 23.4, 1], abs=0.2)


@pytest.mark.parametrize("jit", [True, False])
def test_rows_with_nan_are_named(jit):
    y = np.where(np.isin(np.arange(50), [0, 17]), np.nan, Y)
    with pytest.raises(ValueError, match="NaN or infinite in rows 0 and 17, at every point"):
        tabc.least_squares(decay, BOX, args=(y,), jit=jit)
    with pytest.raises(ValueError, match=r"rows 0 and 17.* data"):
        tabc.sweep(tabc.Problem(decay, BOX, loss="linear", jit=jit), (np.array([Y] * 5 + [y] + [Y] * 3),))


@pytest.mark.parametrize(
    "options, said",
    [
        ({"sigma": [1, 2]}, r"sigma has shape \(2,\), but the residuals have \(50,\)"),
        ({"sigma": np.r_[1, 0, np.nan, np.ones(47)]}, "sigma is 0.0 in rows 1 and 2"),
        ({"loss": "l1"}, "Choose from linear, soft_l1"),
        ({"f_scale": 0}, "f_scale is 0"),
        ({"maximize": True}, "does not take maximize"),
        ({"max_evals": 3}, "one step of this fit takes 8"),
        ({"residuals": lambda p: []}, "no residuals"),
        ({"residuals": lambda p: decay(p) + np.random.random(), "jit": False}, "other values at the same point"),
        ({"residuals": lambda p: decay(p)[: 40 + (p[0] > 3)], "jit": False}, "residuals changed"),
        ({"jit": False, "jac": lambda p: np.ones((50, 3))}, "given for residual 0 do not match"),
    ],
)
def test_bad_input(options, said):
    with pytest.raises(ValueError, match=said):
        tabc.least_squares(**{"residuals": decay, "bounds": BOX} | options)


def test_a_model_that_always_fails_is_given_up():
    result = tabc.least_squares(lambda p: 1 // 0, BOX, jit=False, catch=ZeroDivisionError)
    assert result.status == "failed" and not result.success and result.fit is None and "ZeroDivision" in str(result)


@pytest.mark.parametrize("budget", [20, 300, None])
def test_every_call_is_counted_within_the_budget(budget, result):
    calls = []
    found = tabc.least_squares(lambda p: calls.append(p) or decay(p), BOX, jit=False, max_evals=budget)
    assert found.fit.dof and found.nfev == len(calls) <= (budget or 3000) and 0 <= np.min(calls) <= np.max(calls) <= 10
    assert budget == 20 or found.x == pytest.approx(result.x, rel=1e-6)


def test_a_models_own_jacobian_is_used(result):
    def jac(p):
        return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), 1 + 0 * T]

    found = tabc.least_squares(decay, BOX, jit=False, jac=jac)
    assert found.fit.stderr == pytest.approx(result.fit.stderr, rel=1e-8) and found.njev > found.nfev / 3


def test_the_summary_files_and_picture(result, tmp_path):
    assert [with_error(*pair) for pair in ((2.5907, 0.191), (5.6e-9, 6.1e-9), (61813.4, 233), (1, 0.0999))] == [
        "2.59 ± 0.19",
        "(5.6 ± 6.1)e-9",
        "(6.181 ± 0.023)e+4",
        "1.00 ± 0.10",
    ]
    assert with_error(result.x[1], result.fit.stderr[1]) in str(result) and "x[1] with x[2] +0." in str(result)
    result.save(tmp_path / "fit.npz")
    for own in (tabc.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(result))):
        assert str(own) == str(result) and own.to_json() == result.to_json()
    assert json.loads(result.to_json())["fit"]["stderr"] == result.fit.stderr.tolist()
    assert np.array_equal(result.plot(tmp_path / "fit.png").axes[0].lines[0].get_ydata(), result.fit.residuals)


def test_the_stored_samples_open_and_resume(result, tmp_path):
    """They were written by the release of their version: never remake them."""
    samples = ROOT / "tests" / "samples"
    assert tabc.load(samples / "fit-v3.npz").fit.stderr == pytest.approx(result.fit.stderr)
    (path := tmp_path / "c").write_bytes((samples / "checkpoint-v3-fit.npz").read_bytes())
    assert tabc.load(path).status == "callback" and tabc.load(samples / "result-v2.npz").fit is None
    assert tabc.least_squares(decay, BOX, args=(Y,), checkpoint=path).x == pytest.approx(result.x)


@pytest.mark.parametrize("jit", [True, False])
def test_a_fit_that_is_stopped_goes_on_to_the_same_answer(tmp_path, jit):
    call, stops = {"args": (Y,), "jit": jit, "checkpoint": tmp_path / "c"}, 0
    while (found := tabc.least_squares(decay, BOX, callback=lambda _: True, **call)).status == "callback":
        stops += 1
    assert stops > 1 and np.array_equal(found.x, tabc.least_squares(decay, BOX, args=(Y,), jit=jit).x)
    with pytest.raises(ValueError, match="sigma was None"):
        tabc.least_squares(decay, BOX, sigma=2, **call)


def test_ctrl_c_gives_the_fit_so_far():
    calls = []

    def model(p):
        calls.append(p)
        if len(calls) == 400:
            raise KeyboardInterrupt
        return decay(p)

    result = tabc.least_squares(model, BOX, jit=False)
    assert result.status == "interrupted" and result.fun == pytest.approx(np.sum(result.fit.residuals**2))


@pytest.mark.parametrize("tied", [False, True])
def test_the_intervals_of_a_thousand_data_sets_cover_the_truth(tied):
    problem, data = made.decays(1000, tied)
    results = tabc.sweep(problem, (data,))
    x, stderr = np.array([[own.x, own.fit.stderr] for own in results]).swapaxes(0, 1)
    assert np.mean(np.abs(x - made.DECAY) <= 2.011 * stderr, axis=0) == pytest.approx(0.95, abs=0.02)
    alone = tabc.least_squares(problem, args=(data[500],))
    assert all(own.success for own in results) and x[500] == pytest.approx(alone.x, rel=1e-7)


@thorough
def test_the_intervals_of_a_robust_fit_cover_the_truth_among_outliers():
    rng, data = np.random.default_rng(1), made.decays(1000)[1]
    data += rng.normal(0, 1, data.shape) * (rng.random(data.shape) < 0.08)
    results = tabc.sweep(tabc.Problem(decay, BOX, loss="huber", f_scale=0.07), (data,))
    covered = [np.abs(own.x - made.DECAY) <= 2.011 * own.fit.stderr for own in results]
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.025)


@thorough
def test_each_data_set_of_a_sweep_gets_its_own_basin():
    rates = np.linspace(1, 25, 40)
    problem = tabc.Problem(lambda p, y: p[0] * jnp.sin(p[1] * T) - y, [(0, 3), (0, 30)], loss="linear")
    assert [own.x[1] for own in tabc.sweep(problem, (np.sin(rates[:, None] * T),))] == pytest.approx(rates)


@thorough
@pytest.mark.parametrize("tied", [False, True])
def test_solve_fits_under_vmap_and_has_derivatives(x64, tied):
    problem, data = made.decays(20, tied)
    wanted = tabc.sweep(problem, (data,))
    found = jax.jit(jax.vmap(lambda y: tabc.solve(problem, jax.random.key(0), args=(y,))))(data)
    assert np.all(found.feasible) and np.asarray(found.x) == pytest.approx(
        np.array([own.x for own in wanted]), rel=1e-5
    )
    assert np.asarray(found.stderr) == pytest.approx(np.array([own.fit.stderr for own in wanted]), rel=1e-4)
    slopes = jax.grad(lambda y: tabc.solve(problem, jax.random.key(0), args=(y,)).fun)(data[0])
    assert np.asarray(slopes) == pytest.approx(-2 * wanted[0].fit.residuals, abs=1e-5)


@pytest.mark.parametrize("jit", [True, pytest.param(False, marks=thorough)])
def test_an_integer_is_found_and_held(jit):
    y = 1.5 * T**3 + np.random.default_rng(0).normal(0, 0.1, 50)
    box = {"a": (0, 5), "n": tabc.Integer(1, 5)}
    problem = tabc.Problem(lambda v, y=T: v["a"] * T ** (1.0 * v["n"]) - y, box, loss="linear", jit=jit)
    (result,) = tabc.sweep(problem, (y[None],))
    assert result.x["n"] == 3 and np.isnan(result.fit.stderr["n"]) and "it is whole" in str(result)
    assert result.fit.stderr["a"] == pytest.approx(result.fit.scatter / np.linalg.norm(T**3), rel=1e-5)


@thorough
def test_a_fit_that_cannot_be_feasible_says_so():
    result = tabc.least_squares(decay, BOX, ineq=lambda p: {"large": 11 - p[0]})
    assert not result.success and "large by 1" in result.message and "general search" in result.strategy


@thorough
def test_a_model_with_few_digits_and_one_in_float32(result):
    for options in ({"residuals": lambda p: decay(p).round(4), "jit": False}, {"residuals": decay, "dtype": "float32"}):
        found = tabc.least_squares(bounds=BOX, **options)
        assert found.success and np.all(np.abs(found.x - result.x) < 0.1 * result.fit.stderr)
        assert found.fit.stderr == pytest.approx(result.fit.stderr, rel=0.05)


def test_the_command_fits(tmp_path, capsys):
    (path := tmp_path / "fit.py").write_text(
        "import tabcpso_jax as tabc\n"
        "problem = tabc.Problem(lambda x: [x[0] - 1, x[0] - 2, x[0] - 6], [(0, 9)], loss='linear', jit=False)\n"
    )
    assert main(["solve", str(path)]) == 0 and "3.0 ± 1.5" in capsys.readouterr().out


@pytest.mark.parametrize("name", [pytest.param(name, marks=[thorough] * (name != "MGH17")) for name in nist.MODELS])
def test_nists_certified_fits(name, benchmarks):
    data = nist.read(benchmarks / "nist", name)
    result = tabc.least_squares(lambda b: data.residuals(b, jnp), [(None, None)] * data.start.size, x0=data.start)
    assert nist.digits(result.x, data.values) > 7 and nist.digits(result.fit.stderr, data.errors) > 6
    assert tabc.least_squares(lambda b: data.residuals(b, jnp), data.wide_box).fun == pytest.approx(
        data.squares, rel=1e-8
    )
