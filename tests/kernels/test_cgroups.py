"""Limits on memory and processor time, read from mock trees of control groups."""

import math

import pytest

from sparsemc import ModelError
from sparsemc.core import memory
from sparsemc.kernels.runtime import cgroups, thread_pool

NONE_V1 = 9223372036854771712
V2 = "30 23 0:26 {root} {top}/all rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """31 23 0:27 {root} {top}/mem rw - cgroup cgroup rw,memory
32 23 0:28 {root} {top}/cpu rw master:1 - cgroup cgroup rw,cpu,cpuacct
33 23 0:29 {root} {top}/set rw - cgroup cgroup rw,cpuset"""


@pytest.fixture
def system(tmp_path, monkeypatch):
    def make(groups, mounts, files, root="/"):
        top = tmp_path / "with space"
        mounts = mounts.format(top=str(top).replace(" ", r"\040"), root=root)
        for name, text in {"cgroup": groups, "mountinfo": mounts, **files}.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")
        monkeypatch.setattr(cgroups, "PROCESS", top)

    return make


@pytest.mark.parametrize("tightest", ["all", "all/a", "all/a/b"])
def test_version_2_takes_the_least_over_the_ancestors(system, tightest):
    files = {"all/other/memory.max": 1, "all/other/cpu.max": "1 100"}
    for group in ("all", "all/a", "all/a/b"):
        used = 700 if group == tightest else 0
        files[f"{group}/memory.max"] = 1000
        files[f"{group}/memory.stat"] = f"inactive_anon 5\nanon {used}\nfile 250\nshmem 50"
        files[f"{group}/cpu.max"] = "75000 50000" if group == tightest else "400000 100000"
    files |= {"all/a/b/c/memory.max": "max", "all/a/b/c/cpu.max": "max 100000"}
    system("0::/a/b/c", V2, files)
    assert (cgroups.free_memory(), cgroups.cpu_quota()) == (250, 1.5)


def test_version_1_beside_an_empty_version_2(system):
    files = {
        "mem/job/memory.limit_in_bytes": 1000,
        "mem/job/memory.stat": "rss 1\ntotal_cache 600\ntotal_rss 300",
        "mem/job/step/memory.limit_in_bytes": NONE_V1,
        "cpu/x/cpu.cfs_quota_us": 25000,
        "cpu/x/cpu.cfs_period_us": 100000,
        "cpu/x/y/cpu.cfs_quota_us": -1,
        "cpu/x/y/cpu.cfs_period_us": 100000,
    }
    system("5:cpuset:/\n4:memory:/job/step\n3:cpu,cpuacct:/x/y\n0::/", f"{V1}\n{V2}", files)
    assert (cgroups.free_memory(), cgroups.cpu_quota()) == (700, 0.25)


def test_version_1_tells_the_limit_of_an_ancestor_out_of_sight(system):
    stat = "hierarchical_memory_limit 900\ntotal_rss 100"
    files = {"mem/memory.limit_in_bytes": NONE_V1, "mem/memory.stat": stat}
    system("4:memory:/docker/abc", V1, files, root="/docker/abc")
    assert cgroups.free_memory() == 800


@pytest.mark.parametrize(
    ("group", "root"), [("/", "/"), ("/pod/a", "/pod/a"), ("/pod/a", "/"), ("/../b", "/")]
)
def test_a_container_sees_its_own_group_at_the_top(system, group, root):
    system(f"0::{group}", V2, {"all/memory.max": 1000, "all/memory.current": 400}, root)
    assert cgroups.free_memory() == 600


@pytest.mark.parametrize("text", ["", "max", "junk 0", "5 0"])
def test_what_cannot_be_read_is_no_limit(system, text):
    system("0::/", V2, {"all/memory.max": text, "all/cpu.max": text})
    assert cgroups.free_memory() == cgroups.cpu_quota() == math.inf


def test_the_limits_reach_the_refusals_and_the_threads(system, monkeypatch):
    system("0::/a", V2, {"all/a/memory.max": 2 * 10**8, "all/cpu.max": "20000 100000"})
    monkeypatch.delenv("SPARSEMC_THREADS", raising=False)
    assert thread_pool._usable_cores() == 1
    with pytest.raises(ModelError, match=r"It needs 0.3 GB; 0.2 GB are free"):
        memory.require(3 * 10**8, "It", "")
