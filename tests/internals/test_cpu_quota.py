"""A container's CPU quota limits the cores, however its control groups are laid out."""

import os

import pytest

from fsbm_sde._arrays import threads
from fsbm_sde._arrays.cpu_quota import cpu_quota

V2 = "30 25 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = "31 25 0:27 {} /cg/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct"
CPUSET = "32 25 0:28 / /cg/cpuset ro - cgroup cgroup rw,cpuset"


def version_1(folder, quota):
    folder = f"cpu,cpuacct/{folder}"
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 50000}


LAYOUTS = {
    "not Linux": ("", "", {}, None),
    "v2, no quota": ("0::/", V2, {"cpu.max": "max 100000"}, None),
    "v2, half a core": ("0::/", V2, {"cpu.max": "50000 100000"}, 1),
    "v2, tighter above": (
        "0::/pod/box/job",
        V2,
        {"pod/cpu.max": "250000 100000", "pod/box/cpu.max": "800000 100000"},
        3,
    ),
    "v2, another group's": ("0::/a", V2, {"b/cpu.max": "100000 100000"}, None),
    "v1, no quota": ("1:cpu,cpuacct:/", V1.format("/"), version_1("", -1), None),
    "v1, mounted at its own group": (
        "1:cpu,cpuacct:/docker/abc",
        V1.format("/docker/abc"),
        version_1("", 100000),
        2,
    ),
    "v1 beside v2, nested": (
        "2:cpuset:/other\n1:cpu,cpuacct:/jobs/7\n0::/",
        "\n".join([V2, CPUSET, V1.format("/")]),
        version_1("jobs", 400000) | version_1("jobs/7", 200000),
        4,
    ),
}


@pytest.mark.parametrize(("groups", "mounts", "files", "cores"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_tightest_quota_is_found(tmp_path, groups, mounts, files, cores):
    files = {f"cg/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        if text:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
    assert cpu_quota(tmp_path) == cores


@pytest.mark.parametrize(("quota", "cores"), [(None, 8), (3, 3), (20, 8)])
def test_the_cores_are_the_fewer_of_the_quota_and_the_affinity(monkeypatch, quota, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    assert threads.cores() == cores
