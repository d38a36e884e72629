"""Limits are read from made-up /proc and cgroup trees, laid out as Linux lays them out."""

import os
import types

import psutil
import pytest

from sh_jax import resources

GIB = 2**30
NO_V1_LIMIT = 9223372036854771712


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sets up a machine of 64 cores and 100 GiB, given its groups' files."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    memory = types.SimpleNamespace(available=100 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)

    def set_up(memberships, mounts, files):
        (tmp_path / "cgroup").write_text(memberships)
        lines = [
            f"33 32 0:30 {root} {tmp_path}/{point} rw shared:9 - {system}\n"
            for root, point, system in [("/", "disk", "ext4 /dev/sda1 rw"), *mounts]
        ]
        (tmp_path / "mountinfo").write_text("".join(lines))
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return set_up


def test_without_cgroups_the_machine_is_the_limit(machine):
    assert (resources.cpu_count(), resources.free_memory()) == (64, 100 * GIB)


def test_the_tightest_ancestor_holds_in_version_2(machine):
    files = {
        "fs/job/cpu.max": "250000 100000",
        "fs/job/memory.max": 8 * GIB,
        "fs/job/memory.current": 7 * GIB,
        "fs/job/memory.stat": f"anon 1\nactive_file {GIB}\ninactive_file {3 * GIB}",
        "fs/job/step/cpu.max": "max 100000",
        "fs/job/step/memory.max": "max",
        "fs/job/step/memory.high": "max",
        "fs/job/step/task/cpu.max": "800000 100000",
        "fs/job/step/task/memory.max": 7 * GIB,
        "fs/job/step/task/memory.current": GIB,
        "fs/other/cpu.max": "100000 100000",
    }
    machine("0::/job/step/task\n", [("/", "fs", "cgroup2 cgroup2 rw")], files)
    assert (resources.cpu_count(), resources.free_memory()) == (3, 5 * GIB)


def test_the_tightest_ancestor_holds_in_version_1(machine):
    files = {
        "cpu/job/cpu.cfs_quota_us": 50000,
        "cpu/job/cpu.cfs_period_us": 100000,
        "cpu/job/step/cpu.cfs_quota_us": -1,
        "cpu/job/step/cpu.cfs_period_us": 100000,
        "memory/a:b/memory.limit_in_bytes": 4 * GIB,
        "memory/a:b/memory.usage_in_bytes": 3 * GIB,
        "memory/a:b/memory.stat": f"inactive_file 5\ntotal_inactive_file {2 * GIB}",
        "memory/a:b/step/memory.limit_in_bytes": NO_V1_LIMIT,
    }
    mounts = [
        ("/", "cpu", "cgroup cgroup rw,cpu,cpuacct"),
        ("/", "memory", "cgroup cgroup rw,memory"),
        ("/", "unified", "cgroup2 cgroup2 rw"),
    ]
    machine("4:memory:/a:b/step\n2:cpu,cpuacct:/job/step\n0::/\n", mounts, files)
    assert (resources.cpu_count(), resources.free_memory()) == (1, 3 * GIB)


def test_a_container_sees_its_own_group_at_the_mount_point(machine):
    files = {"c g/cpu.max": "400000 100000", "c g/memory.max": "max", "c g/memory.high": GIB}
    machine("0::/docker/abc\n", [("/docker/abc", r"c\040g", "cgroup2 cgroup2 rw")], files)
    assert (resources.cpu_count(), resources.free_memory()) == (4, GIB)


def test_a_quota_does_not_add_cores_and_a_full_group_leaves_nothing(machine):
    files = {"fs/cpu.max": "9900000 100000", "fs/memory.max": GIB, "fs/memory.current": 2 * GIB}
    machine("0::/\n", [("/", "fs", "cgroup2 cgroup2 rw")], files)
    assert (resources.cpu_count(), resources.free_memory()) == (64, 0)
