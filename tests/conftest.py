import os
import sysconfig
from pathlib import Path

import jax
import pytest
from support import CORES, SHARED

from tabcpso_jax.runtime import machine

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Test processes and their children share a GPU.
os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]  # Pyomo looks there for us.


def pytest_configure():
    """Give each test process a core of its own if there are no more, since XLA's threads otherwise spin for them."""
    if "PYTEST_XDIST_WORKER" in os.environ and len(CORES) == int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
        os.sched_setaffinity(0, [CORES[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % len(CORES)]])
        machine.cores = lambda: len(CORES)  # A search still uses several threads.


@pytest.fixture(scope="session", autouse=True)
def _scratch_caches(tmp_path_factory):
    """One compile cache for all test processes and their children, and none of the user's."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["TABCPSO_CACHE"] = os.environ.get("TABCPSO_TEST_CACHE", str(base / "programs"))
    os.environ["XDG_CACHE_HOME"] = str(base / "cache")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def no_opening(monkeypatch):
    """Default calls go straight to the compiled search, as they do on an accelerator."""
    monkeypatch.setattr("tabcpso_jax.runtime.strategy.may_open", lambda *_: False)


@pytest.fixture
def benchmarks(monkeypatch) -> Path:
    """The reference data, which is not ours to ship."""
    folder = SHARED / "benchmarks"
    if not folder.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI must run the tests that read {folder}")
        pytest.skip(f"needs the reference data in {folder}")
    monkeypatch.setenv("TABCPSO_CEC2017_DATA", str(folder / "cec2017-data"))
    return folder
