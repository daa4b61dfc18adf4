"""Memory and cores, on machines whose /proc and control groups are made up."""

import os
from types import SimpleNamespace

from mpi4py import MPI

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dolfinx_slod import SLODError, resources

GB = 10**9


class Machine:
    def __init__(self, root, monkeypatch):
        self.root = root
        self.monkeypatch = monkeypatch
        monkeypatch.setattr(resources, "_PROC", root / "proc")
        for name in (*resources._LOCAL_SIZES, *resources._THREAD_LIMITS, "SLURM_STEP_NUM_TASKS"):
            monkeypatch.delenv(name, raising=False)
        self.write("proc/meminfo", "MemTotal: 99000000 kB\nMemAvailable: 62500000 kB")

    def write(self, name, content):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")

    def join(self, version, group, branch="/"):
        mount = f"30 23 0:29 {branch} {self.root}/cg rw shared:9 -"
        kind = "cgroup2 cgroup2 rw" if version == 2 else "cgroup cgroup rw,cpu,memory"
        self.write("proc/self/mountinfo", f"23 1 8:1 / / rw - ext4 /dev/sda rw\n{mount} {kind}")
        membership = f"0::{group}" if version == 2 else f"5:pids:/\n4:cpu,memory:{group}\n0::/"
        self.write("proc/self/cgroup", membership)

    def limit_memory(self, version, group, limit, used, cached=0):
        if version == 2:
            self.write(f"cg/{group}/memory.max", limit or "max")
            self.write(f"cg/{group}/memory.current", used)
            self.write(f"cg/{group}/memory.stat", f"active_file 0\ninactive_file {cached}")
        else:
            self.write(f"cg/{group}/memory.limit_in_bytes", limit or 2**63 - 4096)
            self.write(f"cg/{group}/memory.usage_in_bytes", used)
            self.write(f"cg/{group}/memory.stat", f"inactive_file 0\ntotal_inactive_file {cached}")

    def limit_time(self, version, group, quota):
        if version == 2:
            self.write(f"cg/{group}/cpu.max", f"{quota or 'max'} 100000")
        else:
            self.write(f"cg/{group}/cpu.cfs_quota_us", quota or -1)
            self.write(f"cg/{group}/cpu.cfs_period_us", 100000)

    def launch(self, bindings, world=None):
        """Be the first of some ranks that may run on the given cores."""
        cores = {os.getpid() + rank: set(binding) for rank, binding in enumerate(bindings)}
        self.write(f"proc/{os.getppid()}/task/1/children", " ".join(map(str, cores)))
        self.monkeypatch.setattr(os, "sched_getaffinity", cores.get, raising=False)
        comm = SimpleNamespace(size=world or len(bindings))
        self.monkeypatch.setattr(resources, "MPI", SimpleNamespace(COMM_WORLD=comm))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    return Machine(tmp_path, monkeypatch)


def available():
    with pytest.raises(SLODError, match="Ask for less") as refusal:
        resources.require_memory(MPI.COMM_SELF, 1000 * GB, "Ask for less.")
    return str(refusal.value).split(", and ")[1].split(" is")[0]


def test_memory_without_control_groups(machine):
    assert available() == "64 GB"


@pytest.mark.parametrize("version", [1, 2])
def test_memory_of_a_job_around_the_task(machine, version):
    machine.join(version, "/slurm/job_7/step_0/task_0")
    machine.limit_memory(version, "slurm/job_7/step_0/task_0", None, GB)
    machine.limit_memory(version, "slurm/job_7/step_0", 7 * GB, GB)
    machine.limit_memory(version, "slurm/job_7", 8 * GB, 5 * GB, cached=2 * GB)
    machine.limit_memory(version, "slurm/job_8", GB, 0)
    assert available() == "5 GB"
    resources.require_memory(MPI.COMM_SELF, 4 * GB, "")


@pytest.mark.parametrize("version", [1, 2])
def test_memory_of_a_full_container(machine, version):
    machine.join(version, "/docker/abc", branch="/docker/abc")
    machine.limit_memory(version, ".", 2 * GB, 2 * GB)
    assert available() == "0 B"


@pytest.mark.parametrize(
    ("bindings", "threads"),
    [
        ([range(16)], 16),
        ([range(16)] * 3, 5),
        ([range(2)] * 4, 1),
        ([range(4 * rank, 4 * rank + 4) for rank in range(4)], 4),
        ([range(8), range(8, 16)] * 2, 4),
        ([range(8)] * 4 + [range(8, 16)], 2),
    ],
)
def test_ranks_share_the_cores_that_they_are_bound_to(machine, bindings, threads):
    machine.launch(bindings)
    assert resources.cores_per_rank() == threads


@pytest.mark.parametrize(
    ("environment", "threads"),
    [
        ({}, 2),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 8),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_STEP_TASKS_PER_NODE": "2,1(x6)"}, 8),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_TASKS_PER_NODE": "1(x4)"}, 2),
        ({"MPI_LOCALNRANKS": "2", "OMP_NUM_THREADS": "3,2"}, 3),
        ({"MPI_LOCALNRANKS": "2", "OMP_NUM_THREADS": "64"}, 8),
        ({"MPI_LOCALNRANKS": "2", "OMP_NUM_THREADS": "many"}, 8),
    ],
)
def test_cores_follow_the_environment(machine, monkeypatch, environment, threads):
    machine.launch([range(16)] * 2, world=8)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert resources.cores_per_rank() == threads


@pytest.mark.parametrize(("quota", "threads"), [(None, 8), (650000, 3), (50000, 1)])
@pytest.mark.parametrize("version", [1, 2])
def test_ranks_share_a_quota(machine, version, quota, threads):
    machine.launch([range(8), range(8, 16)])
    machine.join(version, "/pod/container")
    machine.limit_time(version, "pod/container", None)
    machine.limit_time(version, "pod", quota)
    assert resources.cores_per_rank() == threads


def test_slurms_share_limits_the_threads(machine, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert resources.cores_per_rank() == 3


@pytest.mark.parametrize("allowed", [1, 2])
def test_blas_gets_no_more_threads_than_the_user_allows(allowed):
    with threadpool_limits(allowed, "blas"), resources.blas_threads(), resources.blas_threads(8):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    assert max(pool["num_threads"] for pool in pools) == allowed
