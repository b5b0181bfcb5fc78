"""The cache of machine code never serves what is damaged or stale, and is never needed."""

import os
import shutil
from pathlib import Path

import pytest

import sparsemc
from tests.kernels.test_jit import CACHED, run

STAMPS = """
import importlib, pkgutil
from sparsemc import kernels
from sparsemc.kernels.runtime import cache, jit
for module in pkgutil.walk_packages(kernels.__path__, "sparsemc.kernels."):
    for name, value in vars(importlib.import_module(module.name)).items():
        if isinstance(value, jit.Kernel):
            print(module.name.rpartition(".")[2] + "." + name,
            cache.fingerprint(value._function).hex())
"""
ROWS = """
import numpy as np
from sparsemc.kernels import probe
print(probe.last.compiled(10**6), len(probe.last.compiled.stats.cache_hits))
"""
PROBE = """
from sparsemc.kernels.runtime.jit import kernel
from sparsemc.kernels.runtime.thread_pool import task_rows

@kernel
def last(n):
    return task_rows(0, n)[1]
"""


@pytest.fixture
def env(tmp_path):
    return os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DISABLE_JIT": "0"}


@pytest.fixture
def package(tmp_path, env):
    env["PYTHONDONTWRITEBYTECODE"] = "1"
    source, skipped = Path(sparsemc.__file__).parent, shutil.ignore_patterns("__py*")
    return shutil.copytree(source, tmp_path / "sparsemc", ignore=skipped)


def replace(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_damaged_file_is_rebuilt(tmp_path, env):
    assert run(CACHED, env=env) == "0"
    (path,) = (tmp_path / "cache").rglob("*.nbc")
    whole = path.read_bytes()
    half = len(whole) // 2
    for damaged in (b"", whole[:half], whole[:half] + bytes([whole[half] ^ 1]) + whole[half + 1 :]):
        path.write_bytes(damaged)
        assert run(CACHED, env=env) == "0"
    assert run(CACHED, env=env) == "1"


def test_a_full_disk_leaves_no_cache_and_does_no_harm(tmp_path, env):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert run(full + CACHED, env=env | {"PYTHONDONTWRITEBYTECODE": "1"}) == "0"
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


def test_a_change_in_another_file_reaches_the_kernel(package, env):
    (package / "kernels" / "probe.py").write_text(PROBE)
    pool, options = (
        package / "kernels" / "runtime" / "thread_pool.py",
        {"env": env, "cwd": package.parent},
    )
    assert run(ROWS, **options) == "4096 0"
    replace(pool, "NONE = -1\n", "# Every later line moves.\nNONE = -1\n")
    assert run(ROWS, **options) == "4096 1"
    replace(pool, "min(first + ROWS_PER_TASK, n)", "min(first + ROWS_PER_TASK + 1, n)")
    assert run(ROWS, **options) == "4097 0"


def test_only_the_kernels_that_use_a_constant_depend_on_it(package, env):
    def stamps():
        return set(run(STAMPS, env=env, cwd=package.parent).splitlines())

    before = stamps()
    replace(package / "kernels" / "extended.py", "_REACH = 8", "_REACH = 9")
    changed = {line.split()[0] for line in stamps() - before}
    assert "wide.walk" in changed
    assert {name.partition(".")[0] for name in changed} == {"wide", "gth"}
