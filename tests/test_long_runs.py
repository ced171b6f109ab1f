"""Stopping, the bar, and checkpoints."""

import contextlib
import errno
import os
import signal
import subprocess
import time

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, bowl, output, python

import tabcpso_jax as tabc
from tabcpso_jax.runtime import checkpoint


def stop_iteration():
    raise StopIteration


@pytest.mark.parametrize("stop", [lambda: True, lambda: np.True_, lambda: jnp.array(True), stop_iteration])
@pytest.mark.parametrize("jit", [True, False])
def test_a_callback_stops_the_search(stop, jit, no_opening):
    seen = []
    result = tabc.minimize(bowl(jit=jit), callback=lambda so_far: seen.append(so_far) or (len(seen) == 3 and stop()))
    assert len(seen) == 3 and seen[0].status == "running" and seen[0].nfev < seen[2].nfev == result.nfev
    assert result.status == "callback" and "callback" in result.message and result.fun == seen[2].fun


@pytest.mark.thorough
def test_max_time_ends_a_search_that_would_take_hours_and_the_bar_shows_it(capsys):
    tabc.minimize(bowl(), max_evals=2e9, callback=lambda _: True)  # The time would go on compiling.
    result = tabc.minimize(bowl(), max_evals=2e9, max_time=2, progress=True)
    assert result.status == "max_time" and result.fun == pytest.approx(4.5)
    bar = capsys.readouterr()
    assert not bar.out and all(words in bar.err for words in ("compiling", "best 4.5", "30/30 feasible", "left"))
    tabc.minimize(bowl(), max_evals=100)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("jit", [True, False])
def test_ctrl_c_returns_the_best_so_far(jit, tmp_path):
    code = f"""
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
from support import *
result = tabc.minimize(bowl(jit={jit}), max_evals=2e9, checkpoint=sys.argv[1])
print(result.status, round(result.fun, 6))
"""
    process = python(code, path := tmp_path / "saved")
    try:
        wait_for(lambda: path.exists() and tabc.load(path).nfev > 500, process)
        for _ in range(5):  # Python drops an interrupt that lands in a garbage collector's callback, such as JAX's.
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(30)
                break
        assert output(process).split() == ["interrupted", "4.5"] and tabc.load(path).status == "interrupted"
    finally:
        process.kill()


def wait_for(condition, process):
    for _ in range(30_000):
        if condition():
            return
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
    raise TimeoutError


@pytest.mark.thorough
def test_killed_10_times_it_ends_with_the_same_bits(tmp_path):
    # Short calls and constant saving put many of the kills inside a save or a polish.
    code = """
from support import *
from tabcpso_jax.runtime import batches, checkpoint, driver
batches.CALL_SECONDS, driver.TICK_SECONDS = 0.0005, 0.001
save = checkpoint.Checkpoint.save
checkpoint.Checkpoint.save = lambda self, result_fn, now=False: save(self, result_fn, True)
tabc.minimize(tabc.problems.get("g17"), runs=7, max_evals=49_000, checkpoint=sys.argv[1])
"""
    path, rng, spent = tmp_path / "search.npz", np.random.default_rng(0), [0]
    wanted = tabc.minimize(tabc.problems.get("g17"), runs=7, max_evals=49_000)
    for _ in range(10):
        with python(code, path) as process:
            try:
                wait_for(lambda: path.exists() and tabc.load(path).nfev > spent[-1], process)
                time.sleep(rng.uniform(0, 0.1))
            finally:
                process.kill()
        spent.append(tabc.load(path).nfev)
    assert spent[-1] < wanted.nfev
    for _ in range(2):  # The second time it is finished already.
        assert_same(tabc.minimize(tabc.problems.get("g17"), runs=7, max_evals=49_000, checkpoint=path), wanted)
    assert os.listdir(tmp_path) == ["search.npz"]


def after(calls):
    seen = []
    return lambda so_far: seen.append(so_far) or len(seen) == calls


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_resuming_gives_the_same_bits_and_another_search_is_refused(jit, method, tmp_path):
    options = {"checkpoint": tmp_path / "saved", "max_evals": 3000, "method": method}
    assert tabc.minimize(bowl(jit=jit), callback=after(4), **options).status == "callback"
    stored = options["checkpoint"].read_bytes()
    for change, words in [
        ({"seed": 1}, r"seed was \[0"),
        ({"max_evals": 2000}, "max_evals was 3000 and is now 2000"),
        ({"bounds": [(-3, 4)] * 2}, "bounds was"),
        ({"args": (2.5,)}, "args differ" if jit else "functions"),
        ({"ineq": lambda x, p: x[0]}, "constraints"),
    ]:
        with pytest.raises(ValueError, match=words):
            tabc.minimize(bowl(jit=jit), **options | change)
    with pytest.raises(ValueError, match="functions"):
        tabc.minimize(lambda x, p: tabc.Values(x[0] * p, x[1]), [(-3, 3)] * 2, args=(2.0,), jit=jit, **options)
    assert options["checkpoint"].read_bytes() == stored
    assert_same(tabc.minimize(bowl(jit=jit), **options), tabc.minimize(bowl(jit=jit), **options | {"checkpoint": None}))


def test_a_full_disk_keeps_the_last_checkpoint_and_the_search(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    tabc.minimize(bowl(), max_evals=3000, checkpoint=(path := tmp_path / "saved"), callback=after(2))
    stored = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    with pytest.warns(UserWarning, match="No space left"):
        assert tabc.minimize(bowl(), max_evals=3000, checkpoint=path).status == "max_evals"
    assert path.read_bytes() == stored and os.listdir(tmp_path) == ["saved"]


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    (path := tmp_path / "notes").write_text("my notes")
    with pytest.raises(ValueError, match="not a tabcpso-jax file"):
        tabc.minimize(bowl(), checkpoint=path)
    assert path.read_text() == "my notes"
