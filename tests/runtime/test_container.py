"""A container's limits, read from made-up trees of control groups."""

import math
import os

import pytest

from cvxpy_rls.oracles.maps.strips import thread_count
from cvxpy_rls.runtime import container
from cvxpy_rls.runtime.memory import available_bytes

SECOND = "30 20 0:26 {root} {at}/unified rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
FIRST = (
    "31 20 0:27 {root} {at}/memory rw - cgroup cgroup rw,memory\n"
    "32 20 0:28 {root} {at}/cpu rw master:1 - cgroup cgroup rw,cpu,cpuacct\n"
)
FIRST_LIMITS = {
    "memory/{}memory.limit_in_bytes": "5000",
    "cpu/{}cpu.cfs_quota_us": "15",
    "cpu/{}cpu.cfs_period_us": "10",
}
SECOND_LIMITS = {"unified/{}memory.max": "5000", "unified/{}cpu.max": "15 10"}
NO_LIMITS = {
    "unified/job/step/memory.max": "max",
    "unified/job/step/cpu.max": "max 100000",
    "memory/job/step/memory.limit_in_bytes": "9223372036854771712",
    "cpu/job/step/cpu.cfs_quota_us": "-1",
    "cpu/job/step/cpu.cfs_period_us": "100000",
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "PROCESS", tmp_path)

    def write(mounts, root, files):
        memberships = "4:memory:/job/step\n3:cpu,cpuacct:/job/step\n1:name=systemd:/\n0::/job/step\n"
        mounts = "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + mounts.format(root=root, at=tmp_path)
        for name, text in {"cgroup": memberships, "mountinfo": mounts, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(("mounts", "limits"), [(SECOND, SECOND_LIMITS), (FIRST + SECOND, FIRST_LIMITS)])
@pytest.mark.parametrize(
    ("root", "group"), [("/", "job/step/"), ("/", "job/"), ("/", ""), ("/job/step", ""), ("/job", "step/")]
)
def test_a_limit_is_found_at_any_level(system, mounts, limits, root, group, monkeypatch):
    system(mounts, root, NO_LIMITS | {name.format(group): text for name, text in limits.items()})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", {})
    assert (available_bytes(), thread_count()) == (5000, 2)


def test_no_limits(system):
    assert container.memory_limit() == container.core_limit() == math.inf
    system(FIRST + SECOND, "/", NO_LIMITS | {"unified/other/memory.max": "5000"})
    assert container.memory_limit() > 1e18
    assert container.core_limit() == math.inf


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
@pytest.mark.parametrize(
    ("name", "escaped"), [("a b", r"a\040b"), ("a\\040b", r"a\134040b"), ("a\nb", r"a\012b"), ("a\u2028\rb", None)]
)
def test_a_path_may_hold_any_character(tmp_path, monkeypatch, name, escaped):
    monkeypatch.setattr(container, "PROCESS", tmp_path)
    (group := tmp_path / name / "unified" / "job\u2028 1").mkdir(parents=True)
    (group / "memory.max").write_text("5000")
    mounts = SECOND.format(root=r"/my\040root", at=f"{tmp_path}/{escaped or name}")
    (tmp_path / "mountinfo").write_bytes(os.fsencode(mounts))
    (tmp_path / "cgroup").write_bytes(os.fsencode("0::/my root/job\u2028 1\n"))
    assert container.memory_limit() == 5000
