"""Compiled programs on disk: they save a compile, and nothing that happens to them can fail a search."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from support import bowl, output, python

import tabcpso_jax as tabc
from tabcpso_jax._compat import xla
from tabcpso_jax.runtime import disk_cache, programs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TABCPSO_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def traced_anew(factor=2):
    """Get one small program as a new process would, check it, and say whether it had to be traced."""
    traced, key, device = [], ("times", factor), jax.devices()[0]
    programs._slot((key, device, *xla.compiler_options(device.platform).items()))[1].clear()
    found = programs.executable(key, lambda _: traced.append(1) or (lambda x: factor * x, (np.int32(0),)), device)
    assert found.call(np.int32(21)) == 21 * factor
    return bool(traced)


def test_a_stored_program_is_not_traced_again(folder):
    assert [traced_anew(), traced_anew(), traced_anew(3), traced_anew(3)] == [True, False, True, False]
    assert len(os.listdir(folder)) == 2 and folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole, other: b"",
        lambda whole, other: whole[: len(whole) // 2],
        lambda whole, other: whole[:-200] + bytes([whole[-200] ^ 1]) + whole[-199:],
        lambda whole, other: other,
    ],
    ids=["empty", "cut", "one bit", "another entry"],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    traced_anew()
    (entry,) = folder.iterdir()
    traced_anew(3)
    (other,) = set(folder.iterdir()) - {entry}
    entry.write_bytes(damage(entry.read_bytes(), other.read_bytes()))
    assert [traced_anew(), traced_anew()] == [True, False]


@pytest.mark.parametrize(("module", "name"), [(programs, "_source"), (xla, "target")])
def test_other_code_or_another_machine_gets_its_own_entry(folder, monkeypatch, module, name):
    traced_anew()
    monkeypatch.setattr(module, name, lambda *_: "other")
    assert traced_anew()


def test_a_folder_that_cannot_be_written_is_still_read(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    traced_anew()
    for name in ("replace", "utime"):
        monkeypatch.setattr(os, name, refuse)
    assert [traced_anew(), traced_anew(3), traced_anew(3)] == [False, True, True] and len(os.listdir(folder)) == 1


def test_off_and_a_file_in_the_folders_place(folder, monkeypatch):
    folder.write_text("my notes")
    assert traced_anew() and traced_anew() and folder.read_text() == "my notes"
    monkeypatch.setenv("TABCPSO_CACHE", "off")
    monkeypatch.chdir(folder.parent)
    assert traced_anew() and traced_anew() and os.listdir() == ["programs"]


def test_the_default_folder_is_the_users(tmp_path, monkeypatch):
    monkeypatch.delenv("TABCPSO_CACHE")
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name, **_: tmp_path / name)
    assert traced_anew() and len(os.listdir(tmp_path / "tabcpso-jax" / "programs")) == 1


def test_the_bound_removes_the_least_recently_used_and_only_our_own(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 3500)
    folder.mkdir()
    (folder / "notes").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        disk_cache.write(key, bytes(1000))
        os.utime(disk_cache._path(key), (age, age))
    disk_cache.read("a")
    disk_cache.write("d", bytes(1000))
    assert [disk_cache._path(key).exists() for key in "abcd"] == [True, False, True, True] and (
        folder / "notes"
    ).exists()


def test_readers_never_see_half_an_entry(folder):
    def both(number):
        disk_cache.write("key", bytes([number]) * 300_000)
        return len(set(disk_cache.read("key")))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(both, range(60))) == {1}


def test_a_new_process_loads_the_steps_and_gives_the_same_bits(tmp_path):
    wanted = tabc.minimize(bowl(), max_evals=2000)
    code = """
from support import *
from tabcpso_jax.runtime import step_programs
step_programs.StepPrograms._telling = lambda *_: sys.exit("A step was traced.")
print(tabc.minimize(bowl(), max_evals=2000).runs.x.tobytes().hex())
"""
    process = python(code)
    out, err = process.communicate(timeout=400)
    assert (out.strip(), err) == (wanted.runs.x.tobytes().hex(), "")


def test_it_works_beside_jaxs_own_cache(tmp_path):
    """A program that came from JAX's cache must not be stored in ours in a form that cannot run."""
    code = "from test_cache import *; traced_anew(); print(tabc.minimize(bowl(), method='paper', max_evals=100).nfev)"
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for ours in ("off", tmp_path / "ours", tmp_path / "ours"):
        assert output(python(code, env=os.environ | own | {"TABCPSO_CACHE": str(ours)})).strip() == "3000"
