"""A model with `jit=False` may hide noise, give a wrong `jac`, fail, or change the form of what it returns."""

import os
import time

import numpy as np
import pytest

import tabcpso_jax as tabc

BOX = [(-3, 3)] * 2


def q(x):
    return ((x - 1) ** 2).sum(axis=-1)


def solved(fun, **options):
    return tabc.minimize(fun, BOX, jit=False, **{"max_evals": 300} | options)


def hidden(x):
    return np.ma.array(-99.0, mask=True) if x[0] < -1 else -1.0


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x: np.ma.masked if x[0] < -1 else q(x) + 5, {}),
        (lambda x: np.ma.masked_where(x[:, 0] < -1, np.where(x[:, 0] < -1, 0, q(x) + 5)), {"vectorized": True}),
        (lambda x: (q(x) + 5) * (x[0] >= -1), {"ineq": hidden}),
        (lambda x: (q(x) + 5) * (x[0] >= -1), {"ineq": lambda x: {"named": [hidden(x), -1.0]}}),
    ],
)
def test_a_masked_entry_has_failed(fun, options):
    result = solved(fun, **options)
    assert result.fun == pytest.approx(5) and result.nfailed > 0


def test_so_has_one_that_is_told_and_one_in_traced_data_is_refused():
    search = tabc.AskTell(BOX, max_evals=300)
    while not search.done:
        x = search.ask()
        search.tell([np.ma.masked if point[0] < -1 else q(point) + 5 for point in x])
    assert search.result().fun == pytest.approx(5)
    with pytest.raises(ValueError, match="masked entries"):
        tabc.minimize(lambda x, data: q(x - data.mean()), BOX, args=(np.ma.masked_less([1.0, -999.0], 0),))


@pytest.mark.parametrize("seed", range(10))
def test_noise_is_seen_though_jac_takes_no_differences(seed):
    rng = np.random.default_rng(seed)
    options = {"ineq": lambda x: x.sum() - 1 + rng.normal(0, 0.1), "jac": lambda x: tabc.Values(2 * (x - 1), [[1, 1]])}
    result = solved(q, seed=seed, **options)
    assert result.success and 0.8 < result.x.sum() <= 1 and "noisy" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_noise_is_seen_in_a_share_that_is_0_or_1_in_most_places(seed):
    rng = np.random.default_rng(seed)
    options = {"ineq": lambda x: np.mean(rng.normal(0, 0.1, 200) > x[0]) - 0.05, "max_evals": 600}
    result = solved(lambda x: x[0] + x[1] ** 2, seed=seed, **options)
    assert result.success and 0.1645 <= result.x[0] < 0.22


def test_the_answer_of_an_exact_model_is_called_again_within_the_budget():
    calls = []
    result = solved(lambda x: calls.append(x.tolist()) or q(x))
    assert len(calls) == result.nfev == 300 and calls[-2:] == [result.x.tolist()] * 2
    calls.clear()
    assert solved(lambda x: calls.append(x.tobytes()) or q(x), noisy=False).nfev == len(set(calls)) == 300


def test_noise_that_only_the_last_calls_show_gives_no_success():
    rng = np.random.default_rng(0)
    result = solved(q, ineq=lambda x: x.sum() - 1 + rng.normal(0, 0.3), method="paper", max_evals=2000)
    assert not result.success or result.x.sum() <= 1


@pytest.mark.parametrize("seed", range(8))
def test_integers_keep_a_margin_from_a_noisy_limit(seed):
    rng = np.random.default_rng(seed)
    result = solved(q, integrality=True, ineq=lambda x: x.sum() - 0.5 + rng.normal(0, 0.5), seed=seed)
    assert result.success and result.fun == 2 and result.x.sum() == 0


def test_workers_with_copies_of_one_generator_do_not_repeat_their_draws_in_a_mean(tmp_path):
    rng, log = np.random.default_rng(0), tmp_path / "log"

    def noisy(x):
        with log.open("a") as file:
            print(*x, noise := rng.normal(), file=file)
        return q(x) + noise

    result, calls = solved(noisy, workers=2), np.loadtxt(log)
    draws = calls[np.all(calls[:, :2] == result.x, axis=1), 2]
    assert len(set(draws)) == len(draws) >= 20


def slopes(objective=lambda x: 2 * (x - 1), limit=lambda x: 2 * x):
    return {"ineq": lambda x: {"disc": x @ x - 1}, "jac": lambda x: tabc.Values(objective(x), {"disc": limit(x)})}


@pytest.mark.parametrize(
    ("options", "row"),
    [
        (slopes(lambda x: 2 * (1 - x)), "the objective"),
        (slopes(lambda x: 2 * x), "the objective"),
        (slopes(lambda x: 2 * (x - 1)[::-1]) | {"maximize": True}, "the objective"),
        (slopes(limit=lambda x: x), "disc"),
        (slopes(lambda x: 2 * (1 - x)) | {"x0": [-3, 3]}, "the objective"),
    ],
)
def test_a_wrong_jac_is_refused_by_its_row(options, row):
    with pytest.raises(ValueError, match=f"jac is wrong for {row}") as caught:
        solved(q, max_evals=None, **options)
    assert caught.value.result.nfev < 80


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: np.abs(x - 1).sum(), lambda x: np.sign(x - 1)),
        (lambda x: q(x) + 1e-4 * np.sin(1e4 * x).sum(), lambda x: 2 * (x - 1) + np.cos(1e4 * x)),
        (lambda x: round(q(x), 3), lambda x: 2 * (x - 1)),
        (q, lambda x: 2.002 * (x - 1)),
    ],
    ids=["kinks", "ripples", "few digits", "nearly"],
)
def test_a_right_one_is_not(fun, jac):
    assert solved(fun, jac=jac, runs=1).fun < 0.3


def test_a_model_that_always_fails_is_given_up_and_quoted():
    result = solved(lambda x: 1 / 0, catch=ZeroDivisionError, max_evals=None)
    assert result.status == "failed" and result.nfev <= 400 and "ZeroDivisionError: division by zero" in result.message


def reordered(x):
    rows = {"low": -2 - x[0], "sum": x.sum() - 1, "pair": x - 9}
    return dict(reversed(rows.items())) if x[0] > 0.4 else rows


@pytest.mark.parametrize(
    "ineq",
    [
        reordered,
        lambda x: np.nan if x[0] < 0 else [x.sum() - 1, -2 - x[0]],
        lambda x: np.nan if x[0] < 0 else {"sum": x.sum() - 1, "low": -2 - x[0]},
        lambda x: np.array([x.sum() - 1, -1]) if x[0] < 0.4 else [x.sum() - 1, -1],
    ],
)
def test_harmless_changes_of_form_are_accepted(ineq):
    result = solved(q, ineq=ineq)
    assert result.success and result.fun == pytest.approx(0.5)
    rows = tabc.Problem(q, BOX, ineq=ineq, jit=False).evaluate([[-1, 0], [0.2, 0], [2, 0]]).ineq
    assert np.nanmax(rows[1:], axis=1).tolist() == [-0.8, 1]


def test_so_they_are_in_tell_and_a_real_change_is_named():
    search = tabc.AskTell(BOX, max_evals=300)
    while not search.done:
        x = search.ask()
        search.tell(q(x), [reordered(point) for point in x])
    assert search.result().fun == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"changed from \['[ab]'\] to \['[ab]'\]"):
        solved(q, ineq=lambda x: {"ab"[int(x[0] > 0)]: -1.0})


def raising_near_the_best(x):
    return 1 / 0 if q(x) < 1e-4 else q(x)


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        ({"fun": q}, {"fun": raising_near_the_best}, "functions"),
        ({"fun": lambda x: 1 / 0}, {"fun": q}, "values where they failed"),
        ({"fun": lambda x: 1 / 0 if x[0] > 0 else q(x)}, {"fun": q}, "values where they failed"),
        ({"fun": q, "jac": lambda x: 2.002 * (x - 1) + 1e-3}, {"fun": q, "jac": lambda x: 2 * (x - 1)}, "jac"),
    ],
)
def test_a_checkpoint_of_a_model_that_was_broken_or_mended_is_refused(before, after, words, tmp_path):
    options = {"catch": ZeroDivisionError, "checkpoint": tmp_path / "saved", "max_evals": 60}
    first = solved(**before, **options)
    np.testing.assert_equal(solved(**before, **options).fun, first.fun)
    with pytest.raises(ValueError, match=f"another search: .*{words}"):
        solved(**after, **options)


def test_a_model_that_changes_folder_does_not_move_its_checkpoint(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path)
    solved(lambda x: os.chdir(tmp_path / "work") or q(x), checkpoint="saved")
    assert tabc.load(tmp_path / "saved").nfev == 300 and not os.listdir(tmp_path / "work")


def test_a_worker_may_grow():
    tables = []

    def growing(x):
        tables.append(np.ones(50_000_000 * (len(tables) == 1)))
        time.sleep(1.2 * (len(tables) == 2))
        return q(x)

    assert solved(growing, timeout=60, max_evals=40).fun < 1e-10
