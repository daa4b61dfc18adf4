"""Saving and loading."""

import resource
import shutil
import signal
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, io
from problems import (
    Problem,
    boundary_dofs,
    box,
    clamp,
    diffusion,
    elasticity,
    inclusions,
    interpolate,
    paper,
    random_values,
)

import dolfinx_slod as slod
from dolfinx_slod.io.saved import writing
from dolfinx_slod.io.saved.hdf5 import h5py
from dolfinx_slod.patches.loop import PatchLoop

comm = MPI.COMM_WORLD


def on_root(action):
    comm.barrier()
    if comm.rank == 0:
        action()
    comm.barrier()


def load(path, problem):
    return slod.SLODSpace.load(path, problem.a, bcs=problem.bcs)


@pytest.fixture
def saved(folder):
    problem = paper(16)
    problem.space((4, 4), 1).save(folder / "space.h5")
    return folder / "space.h5", problem


@pytest.mark.parametrize("kind", ["plain", "cubic", "vector", "tol", "floating", "grouped"])
def test_round_trip_through_xdmf_without_patch_work(kind, folder, monkeypatch):
    def problem_on(domain):
        values = inclusions(24, 1e5, 0) if kind == "tol" else random_values(24)
        if kind == "vector":
            return elasticity(domain, values)
        problem = diffusion(domain, values, 3 if kind == "cubic" else 1)
        return Problem(problem.a, problem.L) if kind == "floating" else problem

    def measure(problem, space):
        shape = (space.partition.size, *problem.arguments[0].ufl_shape)
        source = np.random.default_rng(0).normal(size=shape)
        return problem.energy(space.solve(problem.cellwise_load(space, source - source.mean())))

    first = problem_on(box(24, "triangle"))
    options = {"tol": {"tol": 1e-3}, "grouped": {"method": "slod-grouped"}}.get(kind, {"layers": 1})
    space = first.space((8, 8), **options)
    space.save(folder / "space.h5")
    with io.XDMFFile(comm, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(first.mesh)
    with io.XDMFFile(comm, folder / "mesh.xdmf", "r") as file:
        second = problem_on(file.read_mesh())
    monkeypatch.setattr(PatchLoop, "run", lambda *_: pytest.fail("a patch was solved"))
    loaded = load(folder / "space.h5", second)
    assert repr(loaded) == repr(space)
    assert measure(second, loaded) == pytest.approx(measure(first, space), rel=1e-8)


def test_a_loaded_space_takes_new_boundary_data(folder):
    base = paper(32)
    base.space((8, 8), 3).save(folder / "space.h5")
    bc = fem.dirichletbc(interpolate(base.V, lambda x: x[0]), boundary_dofs(base.V))
    problem = Problem(base.a, base.L, [bc])
    assert problem.error(load(folder / "space.h5", problem).solve(problem.L)) < 1e-4


def test_format_1_stays_readable():
    """The file holds this problem with `coarse=(4, 3), layers=1`. Never write it again."""
    problem = diffusion(box(12), 1.0 + np.arange(36).reshape(6, 6) % 7)
    space = load(Path(__file__).parents[1] / "data" / "format1.h5", problem)
    assert space.dim == 12
    assert problem.error(space.solve(problem.L)) == pytest.approx(0.03289554, rel=1e-5)


def test_another_problem_is_named(saved):
    path, problem = saved
    moved = box(16)
    moved.geometry.x[:, 0] **= 1.01
    values = random_values(16)
    values[3, 3] *= 1 + 1e-6
    for other, cause in (
        (paper(20), "another mesh"),
        (diffusion(box(16, "triangle")), "another mesh"),
        (diffusion(moved, random_values(16)), "another mesh"),
        (diffusion(box(16, size=2.0), random_values(16)), "another mesh"),
        (paper(16, degree=2), "another element"),
        (diffusion(box(16), values), "another coefficient"),
        (Problem(problem.a, None, [clamp(problem.V, lambda x: x[0] < 0.5)]), "Dirichlet dofs"),
        (Problem(problem.a, None), "Dirichlet dofs"),
    ):
        with pytest.raises(slod.SLODError, match=cause):
            load(path, other)


def test_bad_files_are_named(saved):
    good, problem = saved
    path, data = good.with_name("bad.h5"), good.read_bytes()

    def newer():
        shutil.copy(good, path)
        with h5py.File(path, "r+") as file:
            file.attrs["version"] = 2

    def flipped():
        with h5py.File(good) as file:
            start = file["functions/value"].id.get_chunk_info(0).byte_offset + 100
        path.write_bytes(data[:start] + bytes([data[start] ^ 4]) + data[start + 1 :])

    for make, cause in (
        (lambda: None, "cannot be opened"),
        (lambda: path.write_bytes(b""), "truncated"),
        (lambda: path.write_bytes(data[: len(data) // 2]), "truncated"),
        (lambda: path.write_bytes(data[:-1]), "truncated"),
        (flipped, "damaged"),
        (lambda: path.write_text("1 2 3\n4 5 6\n"), "foreign"),
        (lambda: h5py.File(path, "w").close(), "foreign"),
        (newer, "newer format 2"),
    ):
        on_root(make)
        with pytest.raises(slod.SLODError, match=cause):
            load(path, problem)


def test_a_full_disk_leaves_the_earlier_file(saved):
    path, problem = saved
    before, space = path.read_bytes(), problem.space((4, 4), 2)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(slod.SLODError, match="earlier file is unchanged"):
            space.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    comm.barrier()
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.serial
def test_an_interrupt_leaves_the_earlier_file(saved, monkeypatch):
    path, problem = saved
    before = path.read_bytes()

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(writing.os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        problem.space((4, 4), 2).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
