"""Saving and loading."""

import resource
import signal
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from damaging import SAMPLES, sample_problem
from dolfinx import fem, io, mesh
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
from dolfinx_slod.io.saved.hdf5 import load_h5py
from dolfinx_slod.patches.loop import PatchLoop

comm = MPI.COMM_WORLD
h5py = load_h5py()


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


def varied(kind):
    """A problem, and the options of a space that has something of its own to save."""
    values = inclusions(24, 1e5, 0) if kind in ("tol", "capped") else random_values(24)
    if kind == "zero":
        values[8:13, 8:13] = 0
    problem = diffusion(box(24, "triangle"), values)
    u, v = problem.arguments
    if kind == "zero":
        problem.L = ufl.inner(problem.coefficient, v) * ufl.dx
    if kind == "negative":
        problem.a = -problem.a
    if kind == "convection":
        problem.a += ufl.inner(3 * u.dx(0), v) * ufl.dx
    if kind == "complex":
        problem.a -= ufl.inner((20 + 5j) * u, v) * ufl.dx
    options = {
        "zero": {"sources": "linear"},
        "few sources": {"sources": "cubic", "coarse": (8, 8)},
        "random": {"harmonics": slod.RandomHarmonics(np.float32(1.5), 2**70, True)},
        "steklov": {"harmonics": slod.SteklovHarmonics(np.int64(11))},
        "tol": {"tol": 1e-3, "layers": None},
        "capped": {"tol": 1e-9},
        "lod": {"method": "lod", "sources": "linear"},
        "stabilized": {"method": "lod-stabilized"},
        "ragged groups": {"method": "slod-grouped", "coarse": (7, 5)},
        "agglomerates": {"coarse": 20},
        "complex": {"sources": "linear"},
    }
    return problem, {"coarse": (6, 6), "layers": 1} | options.get(kind, {})


@pytest.mark.filterwarnings("ignore::dolfinx_slod.SLODWarning")
@pytest.mark.parametrize(
    "kind",
    [
        *("negative", "convection", "zero", "few sources", "random", "steklov", "tol", "capped"),
        *("lod", "stabilized", "ragged groups", "agglomerates"),
        pytest.param("complex", marks=pytest.mark.complex_build),
    ],
)
def test_a_loaded_space_solves_and_updates_like_the_saved_one(kind, folder):
    problem, options = varied(kind)
    space = problem.space(**options)
    space.save(folder / "space.h5")
    loaded = load(folder / "space.h5", problem)

    def require_same(**how):
        assert repr(loaded) == repr(space)
        ours, theirs = (each.solve(problem.L, **how).x.array for each in (loaded, space))
        assert np.abs(ours - theirs).max() <= 1e-9 * np.abs(theirs).max()

    require_same()
    if kind not in ("tol", "capped", "zero"):  # These have not one function for each source.
        require_same(variant="collocation")
    problem.coefficient.x.array[:5] *= 3
    assert loaded.update() == space.update() > 0
    require_same()


def test_the_update_that_needs_a_coarse_mesh_is_refused(folder):
    problem = paper(16)
    problem.space(box(4), 1, method="lod-stabilized").save(folder / "space.h5")
    space = load(folder / "space.h5", problem)
    problem.coefficient.x.array[:] *= 2
    with pytest.raises(slod.SLODError, match=r"lod-stabilized.*cannot be updated"):
        space.update()


def test_loading_repeats_no_warning_of_the_build(folder):
    problem = diffusion(box(24))
    problem.a -= 900 * ufl.inner(*problem.arguments) * ufl.dx
    with pytest.warns(slod.SLODWarning, match="too large for the waves"):
        problem.space((3, 3), 1).save(folder / "space.h5")
    with warnings.catch_warnings(action="error"):
        assert load(folder / "space.h5", problem).dim == 9


@pytest.mark.skipif(not hasattr(mesh, "EntityMap"), reason="needs the entity maps of DOLFINx 0.10")
def test_a_coefficient_on_another_mesh(folder):
    base = diffusion(box(16))
    cells = mesh.locate_entities(base.mesh, 2, lambda x: x[0] > -1)
    other, cell_map = mesh.create_submesh(base.mesh, 2, cells)[:2]
    k = slod.coefficient_from_array(other, random_values(16))
    u, v = base.arguments
    integrand = ufl.inner(ufl.grad(u), ufl.grad(v))
    a = k * integrand * ufl.dx(base.mesh)
    given = {"bcs": base.bcs, "entity_maps": [cell_map]}
    slod.SLODSpace(a, coarse=(4, 4), layers=3, **given).save(folder / "space.h5")
    uh = slod.SLODSpace.load(folder / "space.h5", a, **given).solve(base.L)
    plain = slod.coefficient_from_array(base.mesh, random_values(16)) * integrand * ufl.dx
    assert Problem(plain, base.L, base.bcs).error(uh) < 1e-9


@pytest.mark.parametrize(("version", "dim", "error"), [(1, 12, 0.03289554), (2, 36, 0.001861394)])
def test_the_samples_stay_readable(version, dim, error):
    """Both have `coarse=(4, 3), layers=1`, the second with linear sources. Never rewrite them."""
    problem = sample_problem()
    space = load(SAMPLES[version], problem)
    assert space.dim == dim
    assert problem.error(space.solve(problem.L)) == pytest.approx(error, rel=1e-5)


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
def test_ranks_that_see_different_files_say_so():
    with pytest.raises(slod.SLODError, match="different files"):
        load(SAMPLES[1 if comm.rank else 2], sample_problem())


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
        (Problem(-problem.a, None, problem.bcs), "another coefficient or form"),
    ):
        with pytest.raises(slod.SLODError, match=cause):
            load(path, other)


def test_bad_files_are_named(saved):
    good, problem = saved
    path, data = good.with_name("bad.h5"), good.read_bytes()

    def newer():
        path.write_bytes(data.replace(b"format 2", b"format 3", 1))

    def flipped():
        with h5py.File(good) as file:
            start = file["functions/value"].id.get_offset() + 100
        path.write_bytes(data[:start] + bytes([data[start] ^ 4]) + data[start + 1 :])

    for make, cause in (
        (lambda: None, "cannot be opened"),
        (lambda: path.write_bytes(b""), "truncated"),
        (lambda: path.write_bytes(data[: len(data) // 2]), "truncated"),
        (lambda: path.write_bytes(data[:-1]), "truncated"),
        (flipped, "damaged"),
        (lambda: path.write_text("1 2 3\n4 5 6\n"), "foreign"),
        (lambda: h5py.File(path, "w").close(), "foreign"),
        (newer, "newer format 3"),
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
