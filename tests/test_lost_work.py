"""A search survives a model that hangs, crashes or is large, and a checkpoint is never misused or destroyed."""

import errno
import itertools
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, bowl, bowl_model, output, python

import tabcpso_jax as tabc
from tabcpso_jax.analysis import derivatives, landscape, sensitivity
from tabcpso_jax.runtime import engines, model

BOX = [(-3, 3)] * 2
ENDLESS = """
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
from support import *
from tabcpso_jax.runtime import batches
import jax

def endless(x):  # In a corner that is 1% of the box, the step is 0.
    step = jax.numpy.where((x > 2.4).all(), 0.0, 0.5)
    return jax.lax.while_loop(lambda t: t < 1, lambda t: t + step, 0 * x[0]) + ((x - 1) ** 2).sum()

def watched(search, longest=batches.CompiledSearch._longest_call):
    if longest(search) > 1:
        print("stuck", flush=True)
    return longest(search)

batches.CompiledSearch._longest_call = watched
result = tabc.minimize(endless, [(-3, 3)] * 2, runs=5, max_evals=40_000, max_time=eval(sys.argv[1]))
result.save(sys.argv[2])
print(result)
sys.exit(0)
"""


@pytest.mark.thorough
@pytest.mark.parametrize("max_time", [3, None])
def test_an_endless_model_gives_the_best_so_far_and_lets_the_process_exit(max_time, tmp_path):
    process = python(ENDLESS, max_time, tmp_path / "result")
    try:
        if max_time is None:
            assert process.stdout.readline()
            process.send_signal(signal.SIGINT)
        printed = " ".join(output(process).split())
    finally:
        process.kill()
    result = tabc.load(tmp_path / "result")
    assert result.status == ("max_time" if max_time else "interrupted")
    assert result.success and result.fun == pytest.approx(1 + ((result.x - 1) ** 2).sum())
    assert "while_loop or a callback that never ends" in printed


def test_every_search_begins_with_its_shortest_call(monkeypatch):
    """New data may have made the model far slower than the last search found it."""
    tabc.minimize(bowl(), runs=3, max_evals=3000)
    chunks, advance = [], engines.Stepwise.advance
    monkeypatch.setattr(engines.Stepwise, "advance", lambda *given: chunks.append(given[-1]) or advance(*given))
    tabc.minimize(bowl(1.0), runs=3, max_evals=3000)
    assert chunks[0] == 1 and all(after <= 16 * before + 1 for before, after in itertools.pairwise(chunks))


def test_max_time_stops_between_two_calls_and_a_checkpoint_repeats_none_of_them(tmp_path):
    calls, pause = [], 0.2

    def slow(x, p):
        calls.append(x.tobytes())
        time.sleep(pause)
        return bowl_model(x, p)

    options = {"args": (2.0,), "jit": False, "method": "paper", "max_evals": 300}
    stopped = tabc.minimize(slow, BOX, max_time=0.5, checkpoint=tmp_path / "saved", **options)
    assert stopped.status == "max_time" and 1 <= stopped.nfev == len(calls) <= 3 and np.isfinite(stopped.fun)
    with pytest.raises(ValueError, match="functions"):
        tabc.minimize(lambda x, p: bowl_model(x, p + 1), BOX, checkpoint=tmp_path / "saved", **options)
    pause = 0
    resumed = tabc.minimize(slow, BOX, checkpoint=tmp_path / "saved", **options)
    assert len(calls) == 300 + 1  # One shows that the model is the same.
    assert_same(resumed, tabc.minimize(slow, BOX, **options))


@pytest.mark.parametrize("own_map", [False, True])
def test_max_time_leaves_a_worker_that_hangs(own_map):
    released = threading.Event()
    hang = released.wait if own_map else lambda: time.sleep(3600)

    def hanging(x):
        return hang() if x[0] > 2.7 else float(x @ x)

    with ThreadPoolExecutor(2) as pool:
        try:
            workers = pool.map if own_map else 2
            tabc.minimize(np.sum, BOX, jit=False, method="paper", max_evals=1)  # The time would go on compiling.
            result = tabc.minimize(
                hanging, BOX, jit=False, method="paper", workers=workers, max_time=2 if own_map else 8
            )
        finally:
            released.set()
    assert result.status == "max_time" and result.success and "hangs at some points" in result.message


PRICES = np.array([5.0, 7, 9])


def priced(x, prices=None):
    return (PRICES if prices is None else prices)[x["item"]] + x["size"] ** 2


def behind_a_callback(x):
    out = jax.ShapeDtypeStruct((), x["size"].dtype)
    return (
        jax.pure_callback(lambda item: PRICES[np.asarray(item)], out, x["item"], vmap_method="expand_dims")
        + x["size"] ** 2
    )


def shop(how):
    bounds = {"item": tabc.Integer(0, 2), "size": (-1, 1)}
    if how == "catalogue":
        bounds["item"] = tabc.Choice({"price": PRICES.copy()})
        return tabc.Problem(lambda x: x["item"]["price"] + x["size"] ** 2, bounds, jit=False)
    if how == "callback":
        return tabc.Problem(behind_a_callback, bounds)
    return tabc.Problem(priced, bounds, args=(tuple(PRICES),) if how == "args" else (), jit=False)


@pytest.mark.parametrize(
    ("how", "words"),
    [("catalogue", "item's price was"), ("args", "args differ"), ("global", "data"), ("callback", "data")],
)
def test_a_checkpoint_of_other_data_is_refused_even_if_its_best_point_is_unchanged(how, words, tmp_path, monkeypatch):
    options = {"method": "paper", "runs": 1, "max_evals": 300, "checkpoint": tmp_path / "saved"}
    assert_same(tabc.minimize(shop(how), **options), tabc.minimize(shop(how), **options))
    monkeypatch.setitem(globals(), "PRICES", np.array([5.0, 7, 1]))
    with pytest.raises(ValueError, match=words):
        tabc.minimize(shop(how), **options)


@pytest.mark.parametrize(("scale", "offset", "noise"), [(1e-12, 0, 0), (1, 1e9, 0), (1, 0, 1e-3)])
def test_a_moved_centre_is_seen_at_any_scale_and_through_noise(scale, offset, noise, tmp_path):
    rng, log = np.random.default_rng(0), []

    def search(centre):
        def fun(x, log):
            log.append(1)  # The model may write to its args.
            return scale * ((x - centre) ** 2).sum() + offset + noise * rng.normal()

        options = {"jit": False, "method": "paper", "max_evals": 300, "checkpoint": tmp_path / "saved"}
        return tabc.minimize(fun, BOX, args=(log,), **options)

    assert search(1.0).fun == search(1.0).fun
    with pytest.raises(ValueError, match="functions"):
        search(1.2)


def test_two_searches_cannot_share_a_checkpoint(tmp_path):
    path, link, refusals = tmp_path / "saved", tmp_path / "link", []
    link.symlink_to(path)

    def second(_):
        with pytest.raises(BlockingIOError, match="in use by another search") as caught:
            tabc.minimize(bowl(), checkpoint=link, max_evals=400)
        return refusals.append(caught) or True

    tabc.minimize(bowl(), checkpoint=path, max_evals=400, callback=second)
    assert refusals and tabc.minimize(bowl(), checkpoint=link, max_evals=400).status == "max_evals"
    assert sorted(os.listdir(tmp_path)) == ["link", "saved"]


def test_a_result_is_printed_saved_and_drawn_even_if_the_model_then_fails(tmp_path, monkeypatch):
    def failing(*_):
        on_disk.append(tabc.load(path).fun)
        raise MemoryError("no room")

    result, path, on_disk = tabc.minimize(bowl(), max_evals=400), tmp_path / "result", []
    with monkeypatch.context() as patch:
        patch.setattr(derivatives.Snapshot, "_at_rows", failing)
        result.save(path)
    assert on_disk == [result.fun] * 2
    for copy in (tabc.load(path), pickle.loads(pickle.dumps(result))):
        assert "left out" in str(copy) and "no room" in copy.sensitivity.message
        assert any("no room" in text.get_text() for text in copy.plot().axes[1].texts)


def test_what_is_too_large_to_explain_is_left_out_or_coarser(monkeypatch):
    monkeypatch.setattr(sensitivity, "LARGEST_JACOBIAN", 3)
    result = tabc.minimize(bowl(), max_evals=400)
    assert "left out" in str(result) and result.sensitivity.binding == ["ineq[0]"] and result.sensitivity.njev == 0
    assert [landscape.side(*cost) for cost in [(50, 10), (1e6, 10), (1e6, 100_000), (np.inf, 1e9)]] == [
        161,
        15,
        100,
        161,
    ]


@pytest.mark.parametrize(("n", "rows"), [(7, 3), (40, 3), (40, 50)])
def test_a_jacobian_in_pieces_is_the_same(n, rows, x64):
    weights = np.random.default_rng(0).normal(size=(rows, n))
    found = jax.jit(lambda x: model.autodiff(lambda x: weights @ x**2, x, rows, at_once=2))(jnp.ones(n))
    assert np.array_equal(found, 2 * weights)


@pytest.mark.thorough
def test_a_large_fit_works_within_a_limit_on_the_process(tmp_path):
    code = """
import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])  # Each core's threads reserve address space.
from support import *
import jax.numpy as jnp
t = np.linspace(0, 1, 3_000_000)
fit = lambda x, t, y: jnp.mean((x[0] * jnp.exp(-x[1] * t) - y) ** 2)
result = tabc.minimize(fit, [(0, 5)] * 2, args=(t, 2 * np.exp(-t)), runs=5, max_evals=40)
result.save(sys.argv[1])
print(result)
"""
    assert "left out" not in output(python(code, tmp_path / "fit"))
    result = tabc.load(tmp_path / "fit")
    assert result.x == pytest.approx([2, 1], abs=1e-3) and result._landscape.get()["fun"].shape == (15, 15)


def test_a_full_disk_leaves_an_old_picture_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "picture.png").write_bytes(b"old")
    result = tabc.minimize(bowl(jit=False), max_evals=200)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.plot(path)
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == [path.name]
