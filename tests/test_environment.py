"""What we assume of processes, file systems, libraries and devices."""

import errno
import json
import os
import re
import socket
import threading
import tomllib
from importlib import metadata
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from support import ROOT, bowl, output, python

import tabcpso_jax as tabc
from tabcpso_jax.runtime import blas, cgroups, compiled, lock, machine

FORKING = """
import multiprocessing, warnings, jax
warnings.simplefilter("ignore")

def solve(jit):
    from support import bowl, tabc
    try:
        return tabc.minimize(bowl(jit=jit), max_evals=20).status
    except RuntimeError as error:
        return "spawn" in str(error)

if sys.argv[1] == "before":
    import tabcpso_jax
jax.numpy.ones(2).sum()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(solve, [True, False]).get(60))
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_fork_of_a_process_that_used_jax_is_told_to_spawn(imported):
    assert output(python(FORKING, imported)).strip() == "[True, True]"


def test_holds_on_blas_that_overlap_put_its_threads_back():
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info, threadpool_limits

    def threads():
        return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        first, second, search = blas.one_thread(), blas.one_thread(), object()
        for scope in (first, second):
            scope.__enter__()
        blas.hold(search)
        first.__exit__(None, None, None)
        blas.release(search)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_without_flock_a_lock_of_a_dead_node_lapses_and_a_live_one_does_not(tmp_path, monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", missing)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.0)
    refusals, path = [], tmp_path / "saved"

    def second():
        with pytest.raises(BlockingIOError, match="in use") as caught, lock.locked(path):
            pass
        refusals.append(caught)

    with lock.locked(path):
        (thread := threading.Thread(target=second)).start()
        thread.join()
        left = {file: file.read_bytes().replace(socket.gethostname().encode(), b"node7") for file in tmp_path.iterdir()}
    for file, content in (left | {tmp_path / ".saved.lock": b"1\nnode7\n"}).items():
        file.write_bytes(content)
    assert refusals and tabc.minimize(bowl(), max_evals=400, checkpoint=path).success


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 2**30, "slurm/job/step/memory.max": "max"}),
        ("0::/docker/hidden", {"memory.max": 2**30}),
        ("4:memory:/job\n2:cpu,cpuacct:/job", {"memory/job/memory.limit_in_bytes": 2**30}),
    ],
)
def test_limits_are_read_from_our_own_control_group_and_those_above(membership, files, tmp_path, monkeypatch):
    quotas = {"cpu.max": "50000 100000"} if membership[0] == "0" else {}
    quotas |= {"cpu/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_quota_us": 70_000}
    quotas |= {"cpu/cpu.cfs_period_us": 100_000, "cpu/job/cpu.cfs_period_us": 100_000}
    for name, content in (files | quotas | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    assert (machine.memory(), cgroups.cores()) == (2**30, 1)


def test_hosts_may_have_unequally_many_devices():
    code = """
import jax, numpy as np
host = int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 1 + 2 * host)
jax.distributed.initialize(sys.argv[1], 2, host, coordinator_bind_address=sys.argv[1])
from tabcpso_jax.runtime import hosts
print(hosts.gather(hosts.share(5) / 3, 5).tolist())
"""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for process in [python(code, address, host, env=os.environ | {"JAX_PLATFORMS": "cpu"}) for host in range(2)]:
        assert json.loads(output(process, 100).splitlines()[-1]) == (np.arange(5) / 3).tolist()


def test_a_program_that_is_refused_while_compiling_is_made_smaller(monkeypatch):
    original, widths = compiled.CompiledProblem._compile, []

    def as_a_tpu(search):
        widths.append(search._model.points_at_once)
        if widths[-1] is None:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: XLA:TPU compile permanent error. Ran out of memory")
        original(search)

    monkeypatch.setattr(compiled.CompiledProblem, "_compile", as_a_tpu)
    assert tabc.minimize(bowl(), max_evals=400).fun == pytest.approx(4.5) and widths[1] < 100


def test_the_recheck_of_a_tpus_search_is_on_the_cpu():
    gpu = SimpleNamespace(platform="gpu")
    assert machine.for_float64(SimpleNamespace(platform="tpu")).platform == "cpu" and machine.for_float64(gpu) is gpu


def test_the_floors_are_those_whose_features_we_use():
    given = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floors = {name: tuple(map(int, floor.split(".")[:3])) for name, floor in (each.split(">=") for each in given)}
    assert floors["scipy"] >= (1, 15) and floors["loky"] >= (3, 7) and floors["filelock"] >= (3, 30)
    for name, floor in floors.items():
        assert tuple(map(int, re.findall(r"\d+", metadata.version(name)))) >= floor, name


def saved_with(aux_fn, runs=1):
    return tabc.minimize(lambda x: (x @ x, aux_fn(x)), [(-3, 3)] * 2, has_aux=True, jit=False, max_evals=9, runs=runs)


def test_long_doubles_and_dates_in_aux_are_saved_whole(tmp_path):
    aux = {"one": np.longdouble(1) / 3, "many": np.ones(2, np.longdouble) / 3, "when": np.datetime64("2026-01-02")}
    (result := saved_with(lambda _: aux)).save(tmp_path / "result")
    np.testing.assert_equal(tabc.load(tmp_path / "result").aux, aux)
    assert json.loads(result.to_json())["aux"]["one"] == 1 / 3


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode(mode, tmp_path):
    result = saved_with(lambda _: 1)
    for write_fn in (result.save, result.to_csv, result.to_json):
        (path := tmp_path / "file").touch()
        path.chmod(mode)
        write_fn(path)
        assert path.stat().st_mode & 0o777 == mode and path.stat().st_size


def test_aux_that_does_not_stack_has_columns_too(tmp_path):
    calls = iter(range(99))
    result = saved_with(lambda _: {"modes": np.arange(1 + (call := next(calls)) % 2), f"call {call}": "=1+1"}, runs=2)
    result.to_csv(tmp_path / "runs.csv")
    header, *rows = (line.split(",") for line in (tmp_path / "runs.csv").read_text().splitlines())
    assert "aux.modes[0]" in header and all(row.count("'=1+1") == 1 and "" in row for row in rows)
