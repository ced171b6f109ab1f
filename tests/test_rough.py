"""Models with few digits or noise, and what a costly model's calls are spent on."""

import pickle
import shutil

import numpy as np
import pytest
from support import ROOT, SHARED, assert_same, bowl_model

import tabcpso_jax as tabc
from tabcpso_jax.core.surrogate import precision, regression, trend

BOX = [(-3, 3)] * 2


def digits(value, count):
    return float(f"{value:.{count}g}")


def true(x):
    """Its least value with x1 + x2 <= 1 is 4.5."""
    return bowl_model(x, 2.0).fun


def hashed(x):
    return np.random.default_rng(list(x.tobytes())).normal()


def bisected(square, tolerance):
    low, high = 0.0, 8.0
    while high - low > tolerance:
        middle = (low + high) / 2
        low, high = (middle, high) if middle**2 < square else (low, middle)
    return low


class Logged:
    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(tuple(x))
        self.values.append(self.fun(x))
        return self.values[-1]

    @property
    def repeats(self):
        return len(self.points) - len(set(self.points))


def noisy(seed=0, fun=0.2, ineq=0.0):
    rng = np.random.default_rng(seed)
    return Logged(lambda x: tabc.Values(true(x) + rng.normal(0, fun), x.sum() - 1 + rng.normal(0, ineq)))


@pytest.fixture
def jobs(benchmarks):
    from experiments.support import models

    return models.module_at(SHARED / "jobs.py")


def solved(job, **options):
    return tabc.minimize(lambda x: tabc.Values(*job.evaluate(x)), job.bounds, jit=False, max_evals=300, **options)


def test_a_line_tells_noise_and_rounding_from_bends():
    rng, along, sizes = np.random.default_rng(0), precision.with_twins(precision.SPAN * precision.PLACES, float), []
    for _ in range(100):
        t = rng.uniform(1, 2) + along
        exact = [np.exp(3 * t), abs(t - t[0] - 3e-3), np.maximum(t - t[0] - 3e-3, 0), t + 1e-4 * np.sin(3e3 * t), 0 * t]
        rough = [np.round(t**2, 5), t**3 + np.round(t, 4), t.astype("f4"), t + rng.normal(0, 1e-3, t.size)]
        reading = precision.read(np.stack(exact + rough, axis=1), along[:-3], float)
        assert reading.flat.tolist() == [False] * 4 + [True] + [False] * 4 and reading.wild[-1]
        sizes.append(reading.noise)
    assert np.count_nonzero(np.array(sizes)[:, :5]) <= 2 and np.count_nonzero(np.array(sizes)[:, 5:]) >= 398
    assert np.median(sizes, axis=0)[5:] == pytest.approx([1e-5 / 12**0.5, 1e-4 / 12**0.5, 3.4e-8, 1e-3], rel=0.5)


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_fit_finds_a_polynomial_and_its_noise_and_knows_its_doubt(noise):
    rng = np.random.default_rng(0)
    d = np.linspace(0.05, 1, 200)[:, None] * rng.choice([-1, 1], (200, 3)) * rng.uniform(0.2, 1, (200, 3))
    wanted, terms, point = rng.normal(size=13), regression.features(d), rng.normal(size=3)
    fit = regression.fit(d, terms, terms @ wanted + rng.normal(0, noise, 200), 2 * noise, 0.4)
    assert np.all(np.abs(fit.coefficients - wanted) <= 4 * np.sqrt(np.diag(fit.covariance)))
    assert fit.coefficients[:4] == pytest.approx(wanted[:4], abs=1e-4 + 2 * noise)
    assert fit.noise == pytest.approx(noise, rel=0.25, abs=1e-4)
    ahead, behind = (regression.features(point + sign * 1e-6 * np.eye(3)) for sign in (1, -1))
    np.testing.assert_allclose(regression.slopes(point), (ahead - behind).T / 2e-6, atol=1e-7)


ROUGH = {
    "digits": (lambda x: (digits(true(x), 4), digits(x.sum() + 9, 5) - 10), 5e-3),
    "decimals": (lambda x: (round(true(x), 2), x.sum() - 1), 2e-2),
    "float32": (lambda x: bowl_model(x.astype("f4"), np.float32(2))[:2], 1e-5),
    "loose solver": (lambda x: (bisected(true(x) / 2, 1e-5) ** 2 + true(x) / 2, x.sum() - 1), 1e-4),
    "failures": (lambda x: (round(true(x), 4) if hashed(x) > -1 else np.nan, x.sum() - 1), 1e-3),
    "fixed seed": (lambda x: (true(x) + 1e-4 * hashed(x), x.sum() - 1), 1e-3),
}


@pytest.mark.parametrize("kind", ROUGH)
def test_a_rough_model_is_solved_as_far_as_its_digits_go_and_the_result_says_so(kind):
    values_fn, tolerance = ROUGH[kind]
    for seed in range(3):
        model = Logged(lambda x: tabc.Values(*values_fn(x)))
        result = tabc.minimize(model, BOX, jit=False, max_evals=250, seed=seed)
        assert result.success and true(result.x) == pytest.approx(4.5, abs=tolerance)
        assert result.fun == min(y.fun for y in model.values if y.ineq <= 0 and y.fun > 0) and result.stderr == 0
        assert "few digits" in result.message and 0 < result.diagnostics["noise"]["the objective"] < tolerance
        assert result.nfev == len(model.points) == 250 and 2 <= model.repeats <= 6
        assert result.sensitivity.binding == ["ineq[0]"]


def test_diff_step_overrides_what_would_be_measured():
    model = Logged(lambda x: digits(true(x), 5))
    result = tabc.minimize(model, BOX, jit=False, x0=[-2, -2], diff_step=0.01, noisy=False, max_evals=30)
    assert model.points[1] == (-1.98, -2) and result.diagnostics["diff_step"] == 0.01 and not model.repeats


@pytest.mark.parametrize("count", [6, 17])
def test_a_variable_far_smaller_than_its_range(count):
    def fun(x):
        return digits(1 + np.log(x[0] / 1e-6) ** 2 + (x[1] / 3e3 - 1) ** 2, count)

    result = tabc.minimize(fun, [(1e-7, 1), (0, 1e4)], jit=False, max_evals=600)
    assert result.x == pytest.approx([1e-6, 3e3], rel=1e-2 if count == 6 else 1e-5)


def test_a_narrow_valley_is_followed_with_central_differences():
    def cigar(x):
        return 1e8 * (x[0] + x[1] - 1) ** 2 + (x[0] - x[1] - 1) ** 2

    assert tabc.minimize(cigar, BOX, jit=False, max_evals=1000).fun < 1e-10


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"diff_step": 0.1}, {"integrality": [1, 0]}])
def test_a_noisy_answer_is_the_mean_of_fresh_calls(options):
    result = tabc.minimize(model := noisy(), BOX, jit=False, max_evals=300, **options)
    count = len(model.points) - max(i for i, x in enumerate(model.points) if x != tuple(result.x)) - 1
    draws = [y.fun for y in model.values[-count:]]
    assert count >= 20 and f"means of {count} fresh calls" in result.message and result.nfev == len(model.points) == 300
    assert (result.fun, result.stderr) == pytest.approx((np.mean(draws), np.std(draws, ddof=1) / count**0.5))
    assert true(result.x) == pytest.approx(5 if "integrality" in options else 4.5, abs=0.02) and result.x.sum() <= 1
    assert "standard error" in str(result) and result.runs.stderr.tolist() == [result.stderr]


def test_a_noisy_constraint_holds_for_its_mean_and_nearly_always_in_truth():
    result = tabc.minimize(noisy(ineq=0.1), BOX, jit=False, max_evals=300, runs=3)
    assert result.runs.feasible.all() and np.all((result.runs.x.sum(axis=1) <= 1) & (true(result.runs.x.T) < 5))
    assert result.agreement == 3


def test_noise_that_shows_only_near_the_limit_is_found_there():
    rng = np.random.default_rng(0)

    def risk(x):
        return np.mean(x.sum() + rng.normal(0, 0.2, 1000) > 1) - 0.5

    result = tabc.minimize(true, BOX, ineq=risk, x0=[-3, -3], jit=False, max_evals=300)
    assert "means of" in result.message and result.success and 0.95 < result.x.sum() <= 1


@pytest.mark.parametrize("method", ["paper", tabc.Hybrid(polish=False)])
def test_a_search_without_fits_is_not_given_its_luckiest_draw_either(method):
    result = tabc.minimize(
        model := noisy(fun=1.0), BOX, jit=False, method=method, max_evals=600, noisy=(method == "paper") or None
    )
    assert abs(result.fun - true(result.x)) < 4 * result.stderr and result.nfev == len(model.points) == 600
    assert result.fun > 1 + min(y.fun for y in model.values if y.ineq <= 0)


def test_luck_does_not_meet_a_target():
    missed, met = (tabc.minimize(noisy(), BOX, jit=False, max_evals=400, target=target) for target in (4.25, 4.8))
    assert (missed.status, missed.nfev, met.status) == ("max_evals", 400, "target") and met.fun <= 4.8 and met.stderr


def test_noisy_false_is_believed_and_a_search_cut_short_says_that_it_took_no_mean():
    believed = tabc.minimize(model := noisy(), BOX, jit=False, max_evals=100, noisy=False)
    assert believed.stderr == 0 and not model.repeats
    cut = tabc.minimize(noisy(), BOX, jit=False, callback=lambda result: result.nfev > 80)
    assert "no mean was taken" in cut.message and 0.05 < cut.stderr < 0.8 and true(cut.x) < 4.7


@pytest.mark.parametrize("kind", ["digits", "noise"])
def test_a_rough_search_pickles_at_any_moment_and_goes_on_with_a_larger_budget(kind, tmp_path):
    def make():
        return noisy() if kind == "noise" else Logged(lambda x: tabc.Values(*ROUGH[kind][0](x)))

    wanted = tabc.minimize(make(), BOX, jit=False, max_evals=150, checkpoint=tmp_path / "saved")
    search, model = tabc.AskTell(BOX, max_evals=150), make()
    while not search.done:
        values = [model(x) for x in search.ask()]
        search = pickle.loads(pickle.dumps(search))
        search.tell([y.fun for y in values], [y.ineq for y in values])
        search = pickle.loads(pickle.dumps(search))
    assert_same(search.result(), wanted)
    longer = tabc.minimize(model, BOX, jit=False, max_evals=250, checkpoint=tmp_path / "saved")
    assert longer.nfev == 250 and true(longer.x) == pytest.approx(4.5, abs=0.03)


def test_a_budget_given_on_resuming_caps_the_request_that_was_waiting(tmp_path):
    options = {"jit": False, "method": "paper", "checkpoint": tmp_path / "saved"}
    assert tabc.minimize(true, BOX, callback=lambda so_far: so_far.nfev >= 200, **options).nfev == 200
    assert tabc.minimize(true, BOX, max_evals=230, **options).nfev == 230


def test_stored_searches_of_a_noisy_model_go_on(tmp_path):
    """Both samples were written during a refinement. Never remake them."""
    path, samples = tmp_path / "saved", ROOT / "tests" / "samples"
    before = tabc.load(shutil.copy(samples / "checkpoint-v2-noisy.npz", path))
    after = tabc.minimize(model := noisy(1), BOX, jit=False, max_evals=200, checkpoint=path)
    assert 0 < before.nfev < after.nfev == 200 and len(model.points) < 200 - before.nfev + 25
    content, x = pickle.loads((samples / "ask-tell-v2-noisy.pickle").read_bytes())
    search = pickle.loads(content)
    assert np.array_equal(search.ask(), x)
    while not search.done:
        search.tell(*np.array([model(point)[:2] for point in search.ask()]).T)
    assert [true(result.x) for result in (after, search.result())] == pytest.approx([4.5, 4.5], abs=0.05)


@pytest.mark.parametrize("x0", [None, [[0, 0], [-1, 1], [-2, -2]]])
def test_a_small_budget_has_no_population_and_only_its_best_points_are_called_again(x0):
    model, sizes = Logged(lambda x: bowl_model(x, 2.0)), []
    search = tabc.AskTell(BOX, max_evals=600, x0=x0)
    while not search.done:
        sizes.append(len(x := search.ask()))
        search.tell(*np.array([model(point)[:2] for point in x]).T)
    assert max(sizes) <= 11 and 2 <= model.repeats <= 6 and search.result().fun == pytest.approx(4.5, abs=1e-10)


def test_a_small_box_of_integers_ends_once_every_point_is_known():
    result = tabc.minimize(model := Logged(true), BOX, jit=False, integrality=True, max_evals=5000, noisy=False)
    assert (result.fun, result.status, result.nfev, model.repeats) == (0, "converged", 49, 0)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["noise", "digits", "wide"])
def test_a_default_call_stops_by_itself(kind):
    rng = np.random.default_rng(0)

    def model(x):
        f = ((x - np.arange(1, 5)) ** 2).sum()
        return tabc.Values({"noise": f + rng.normal(0, 0.2), "digits": digits(f, 5), "wide": f}[kind], x.sum() - 8)

    result = tabc.minimize(model, [(-1e9, 1e9) if kind == "wide" else (-5, 5)] * 4, jit=False)
    assert result.status == "converged" and result.nfev < 5000 and result.x == pytest.approx(np.r_[1:5] - 0.5, abs=0.05)
    assert abs(result.fun - 1) < 1e-4 + 4 * result.stderr


@pytest.mark.thorough
@pytest.mark.parametrize("count", [4, 6])
def test_the_rounded_beam(count, jobs):
    runs = solved(job := jobs.rounded_beam(count), runs=5).runs
    assert runs.feasible.all() and runs.fun == pytest.approx([job.reference] * 5, rel=5e-4)


@pytest.mark.thorough
def test_the_noisy_stock(jobs):
    runs, exact = solved(jobs.noisy_stock(), runs=8).runs, jobs.noisy_stock(samples=0)
    f = np.array([exact.evaluate(x)[0] for x in runs.x])
    assert runs.feasible.all() and f == pytest.approx([exact.reference] * 8, rel=0.015)
    assert np.sum(np.abs(runs.fun - f) <= 3 * runs.stderr) >= 7


def test_the_trend_leads_through_ripples_to_the_constrained_end_of_a_funnel():
    x, box = np.random.default_rng(0).uniform(-5, 5, (600, 3)), np.array([[-5.0] * 3, [5.0] * 3])
    y = np.stack([np.sum((x - 1) ** 2 - 3 * np.cos(7 * x), axis=1), x[:, 0]], axis=1)
    lowest = trend.lowest(x, y, np.array([-2.0, 3, -1]), np.full(3, 10.0), box, np.array([[-np.inf], [0]]), uniform=0)
    assert lowest == pytest.approx([0, 1, 1], abs=0.25)
