"""The moves on the host, each alone: a stand-in plays the core, and the test makes the calls."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest

from tabcpso_jax.api.arguments import prepare
from tabcpso_jax.core.incumbent import BUDGET, CONVERGED
from tabcpso_jax.core.steps import GENERATION, PLAN, TRIAL
from tabcpso_jax.problem.layout import Layout
from tabcpso_jax.runtime.host import move
from tabcpso_jax.runtime.host.core_run import Line
from tabcpso_jax.runtime.host.loop import HostLoop
from tabcpso_jax.runtime.host.moves.jac_check import WrongJacobian

BOX, X = [(-3, 3)] * 2, np.array([0.5, 1.5])
SLOW = Line(1e-9, np.zeros(0), np.zeros(0), 0, False, 20)


def valley(x):
    return (x[..., 0] - 1) ** 2 + 3 * (x[..., 1] - 0.7) ** 2 + 1


def noisy(deviation):
    rng = np.random.default_rng(0)
    return lambda x: valley(x) + rng.normal(0, deviation, x.shape[:-1])


class Core(SimpleNamespace):
    """It notes what is done to it."""

    def __getattr__(self, name):
        return lambda *given: self.done.append((name, *given))


class Bench:
    """A run that has called `x`, and so many points far from there."""

    def __init__(self, fun, x=X, others=0, bounds=BOX, **options):
        self.run = HostLoop(*prepare(fun, bounds, {"jit": False, "max_evals": 2000} | options)).runs[0]
        self.fun, self.cache, self.model = fun, self.run.cache, self.run.model
        self.call(np.vstack([np.random.default_rng(0).uniform(-3, -1, (others, 2)), x]))
        self.cache.limit, place = self.run.closing.limit, (self.cache.x[-1], self.cache.y[-1])
        self.core = Core(phase=PLAN, generations=1, reached=place, best=place, line=None, unreviewed=True, done=[])

    def call(self, points):
        self.cache.add(points, self.fun(points)[:, None], None)

    def turn(self, name, **core):
        """Whether the move claims it. Any jobs are then done."""
        vars(self.core).update(core)
        claimed = self.run.moves[name].claim(self.core)
        while self.run.notes.agenda:
            if wanted := self.run.advance(self.core, None, None):
                self.call(wanted.points)
        return claimed


@pytest.mark.parametrize(
    ("fun", "noise", "random"),
    [(valley, 0, False), (lambda x: valley(x).round(4), 3e-5, False), (noisy(0.01), 0.01, True)],
)
def test_noise_is_estimated_once(fun, noise, random):
    assert not Bench(fun).turn("noise_estimation")
    assert (bench := Bench(fun, others=150)).turn("noise_estimation") and not bench.turn("noise_estimation")
    assert noise / 3 <= bench.model.found.noise[0] <= 3 * noise and bench.model.noisy == random


@pytest.mark.parametrize("fun", [valley, noisy(0.01)])
def test_the_best_point_is_called_again_and_any_noise_is_then_measured(fun):
    assert (bench := Bench(fun, others=40)).turn("repeats") and not bench.turn("repeats")
    assert (len(bench.cache.at(X)), bench.model.noisy, bench.cache.calls > 42) == (2, *[fun is not valley] * 2)


@pytest.mark.parametrize("width", [0, 1e-9])
def test_a_pole_is_told_from_a_narrow_well(width):
    bench = Bench(lambda x: -1 / (np.abs(x[..., 0] - 0.5) + width + 1e-300), X + 1e-10, 40)
    bench.call(X[None] + 1e-7)
    assert bench.turn("unboundedness") and bool(bench.run.closing.unboundedness.state.pole) == (width == 0)
    assert not Bench(valley, others=40).turn("unboundedness")


def test_a_right_jacobian_costs_one_call_and_a_wrong_one_is_refused():
    def checked(slopes):
        (bench := Bench(valley)).cache.add_jacobian(X, np.array([slopes]), 0)
        return bench.turn("jac_check", line=SLOW), bench.turn("jac_check"), bench.cache.calls

    assert checked([-1, 4.8]) == (True, False, 2)
    with pytest.raises(WrongJacobian):
        checked([1, 4.8])


def test_a_slow_search_that_leads_is_restarted_until_it_gains_nothing():
    bench = Bench(valley, others=100)
    restart = bench.run.moves["sqp_restart"]
    assert bench.turn("sqp_restart", line=SLOW) and bench.core.done[0] == ("restart", None)
    assert restart.steps.tolist() == [1, 1]
    bench.core.done.clear()
    bench.turn("sqp_restart")
    assert restart.steps is None and not bench.core.done and not bench.turn("sqp_restart")


def test_a_quick_search_or_one_that_is_behind_is_not():
    quick, behind = Bench(valley, others=100), Bench(valley, others=100)
    behind.call(np.array([[1, 0.7]]))
    quick.turn("sqp_restart", line=SLOW._replace(iterations=2))
    assert not behind.turn("sqp_restart", line=SLOW) and not quick.core.done


def test_a_start_from_the_trend_passes_over_ripples():
    bench = Bench(
        lambda x: valley(x) + 0.3 * np.sin(40 * x).sum(axis=-1), np.random.default_rng(1).uniform(-3, 3, (400, 2))
    )
    for _ in range(2):
        bench.turn("trend_start", phase=TRIAL, opening=True, hard=True)
    ((name, x, _),) = bench.core.done
    assert name == "start_near" and x == pytest.approx([1, 0.7], abs=0.2)


def test_the_trust_region_refines_a_lead_below_the_noise_and_a_mean_ends_the_run():
    bench = Bench(noisy(0.01), noisy=True, max_evals=400)
    bench.turn("noise_estimation")
    while bench.turn("trust_region"):
        pass
    assert valley(bench.run.closing.refinement.centre) < 1.01 and bench.core.done[-1][0] == "install"
    bench.run.closing.leave(bench.core, BUDGET)
    while bench.run.notes.stage != move.ENDED:
        if wanted := bench.run.advance(bench.core, None, None):
            bench.call(wanted.points)
    answer = bench.run.closing.answer
    assert bench.cache.calls == 400 and answer.repeats > 20 and abs(answer.y[0] - valley(answer.x)) < 4 * answer.stderr


def test_a_run_whose_calls_all_fail_gives_up():
    for others, gives_up in ((298, False), (299, True)):
        bench = Bench(lambda x: np.nan * x[..., 0], others=others, max_evals=None)
        assert bench.turn("closing", phase=GENERATION) == gives_up
    assert (bench.run.notes.stage, bench.run.notes.status) == (move.ENDED, CONVERGED)


def repeatable_noise(x, calls):
    return valley(x) + 0.01 * np.sin(1e3 * (calls + np.arange(len(x))) ** 2)


MODELS = {
    "ripples": lambda x, _: valley(x) + np.sin(9 * x).sum(axis=-1),
    "narrow": lambda x, _: (np.log(np.abs(x[:, 0]) + 1e-9) + 9) ** 2 + x[:, 1] ** 4,
    "digits": lambda x, _: valley(x).round(3),
    "noise": repeatable_noise,
    "pole": lambda x, _: -1 / (np.abs(x[:, 0] - 0.3) + 1e-300) + x[:, 1] ** 2,
}


@pytest.mark.parametrize("name", MODELS)
def test_a_run_that_is_restored_before_and_after_every_request_makes_the_same_calls(name):
    def calls(restored):
        loop, made, jobs = HostLoop(*(given := prepare(valley, BOX, {"jit": False, "max_evals": 350}))), [], set()

        def again():
            if not restored:
                return loop
            (new := HostLoop(*given)).restore(copy.deepcopy(loop.export()))
            return new

        while not loop.finished:
            jobs.add(loop.runs[0].notes.agenda[0][0])
            x = (loop := again()).ask().flat
            loop.tell(MODELS[name](x, len(made))[:, None], Layout())
            loop, made = again(), made + x.tolist()
        return made, jobs

    made, jobs = calls(False)
    assert (made, jobs) == calls(True) and jobs > {"core", "closing"}
