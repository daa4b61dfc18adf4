"""Saved spaces that are damaged, old, open elsewhere or replaced, and the loading of h5py."""

import os
import shutil
import stat
import subprocess
import sys
from ctypes.util import find_library

import numpy as np
import pytest
from damaging import SAMPLES, damaged, outcome, sample_problem, solution
from problems import box, diffusion, random_values

import dolfinx_slod as slod
from dolfinx_slod.fem import assembled
from dolfinx_slod.io.saved import seal
from dolfinx_slod.io.saved.hdf5 import load_h5py
from dolfinx_slod.partition import neighbours

pytestmark = pytest.mark.serial
h5py = load_h5py()


@pytest.fixture(scope="module")
def problem():
    return sample_problem()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "space.h5"


def load(path, problem):
    return slod.SLODSpace.load(path, problem.a, bcs=problem.bcs)


def save_as_format_1(space, path):
    """For a space with constant sources, on a part that is held, format 1 is a subset."""
    space.save(path.with_suffix(".new"))
    with h5py.File(path.with_suffix(".new")) as new, h5py.File(path, "w") as old:
        with h5py.File(SAMPLES[1]) as model:
            old.attrs.update({name: new.attrs[name] for name in model.attrs} | {"version": 1})
            names = [data.name for group in model.values() for data in group.values()]
        for name in names:
            old.create_dataset(name, data=new[name][:], chunks=True, fletcher32=True)


def test_seeded_damage_is_refused(problem, path):
    expected = solution(SAMPLES[2], problem)
    good = SAMPLES[2].read_bytes()
    for seed in range(300):
        data = damaged(good, seed)[1]
        path.write_bytes(data)
        assert outcome(path, problem, expected) == ("same" if data == good else "refused"), seed


def test_every_byte_of_the_seal_counts(problem, path):
    good = SAMPLES[2].read_bytes()
    for place in range(seal.SIZE + 8):
        path.write_bytes(good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :])
        with pytest.raises(slod.SLODError, match=r"damaged|newer format"):
            load(path, problem)


@pytest.mark.parametrize("name", ["functions/value", "functions/source", "cells/layers"])
def test_the_checksums_of_format_1_are_verified(name, problem, path):
    with h5py.File(SAMPLES[1]) as file:
        place = file[name].id.get_chunk_info(0).byte_offset
    data = bytearray(SAMPLES[1].read_bytes())
    data[place] ^= 1
    path.write_bytes(data)
    with pytest.raises(slod.SLODError, match="damaged"):
        load(path, problem)


def test_format_1_with_smaller_patches_is_renewed_whole(path, monkeypatch):
    problem = diffusion(box(32, "triangle"), random_values(32))
    with monkeypatch.context() as patch:
        patch.setattr(neighbours, "_CLOSE", 0.0)
        old = problem.space((7, 7), 1)
        save_as_format_1(old, path)
    space = load(path, problem)
    assert problem.error(space.solve(problem.L), old.solve(problem.L)) < 1e-12
    problem.coefficient.x.array[3] *= 2
    assert space.update() == 1
    assert problem.error(space.solve(problem.L), problem.space((7, 7), 1).solve(problem.L)) < 1e-10


def test_format_1_gets_its_boxes_back(path):
    problem = diffusion(box(24), random_values(24))
    save_as_format_1(problem.space((4, 6), 1, method="lod-stabilized"), path)
    space = load(path, problem)
    problem.coefficient.x.array[3] *= 2
    space.update()
    fresh = problem.space((4, 6), 1, method="lod-stabilized")
    assert problem.error(space.solve(problem.L), fresh.solve(problem.L)) < 1e-10


def test_sources_of_a_later_release_are_named(problem, path):
    shutil.copyfile(SAMPLES[2], path)
    with h5py.File(path, "r+") as file:
        file.attrs["sources"] = "spectral"
    with path.open("rb+") as file:
        file.write(seal.right_seal(file))
    with pytest.raises(slod.SLODError, match=r"sources='spectral'.*Upgrade"):
        load(path, problem)


@pytest.mark.parametrize("version", SAMPLES)
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_in_h5py_loads(version, mode, problem, path):
    shutil.copyfile(SAMPLES[version], path)
    with h5py.File(path, mode) as file:
        assert load(path, problem).partition.size == len(file["cells/label"])


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(mode, problem, path):
    path.touch()
    path.chmod(mode)
    load(SAMPLES[2], problem).save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_read_only_file_and_a_pipe_are_not_replaced(problem, path):
    space = load(SAMPLES[2], problem)
    path.write_bytes(b"keep")
    path.chmod(0o444)
    with pytest.raises(slod.SLODError, match="read-only"):
        space.save(path)
    assert path.read_bytes() == b"keep"
    pipe = path.with_name("pipe")
    os.mkfifo(pipe)
    with pytest.raises(slod.SLODError, match="not a regular file"):
        space.save(pipe)
    assert pipe.is_fifo()


def test_a_save_during_a_load_does_not_mix_two_files(problem, path, monkeypatch):
    shutil.copyfile(SAMPLES[2], path)
    expected = solution(path, problem)
    other = problem.space((2, 2), 1)
    masses = assembled.element_masses
    monkeypatch.setattr(assembled, "element_masses", lambda fine: other.save(path) or masses(fine))
    assert np.array_equal(solution(path, problem), expected)
    assert load(path, problem).dim == other.dim


def test_writing_into_a_file_during_its_load_is_noticed(problem, path, monkeypatch):
    shutil.copyfile(SAMPLES[2], path)
    os.utime(path, (0, 0))
    masses = assembled.element_masses

    def overwrite_and_go_on(fine):
        path.write_bytes(SAMPLES[2].read_bytes()[:-800] + bytes(800))
        return masses(fine)

    monkeypatch.setattr(assembled, "element_masses", overwrite_and_go_on)
    with pytest.raises(slod.SLODError, match="while it was read"):
        load(path, problem)


def test_h5py_is_loaded_late_and_under_jemalloc_if_there_is_one(path):
    script = f"""
import sys
import dolfinx_slod
assert "h5py" not in sys.modules
from dolfinx_slod.io.saved.hdf5 import load_h5py
with load_h5py().File({str(path)!r}, "w") as file:
    file.attrs["name"] = "text"
    print(file.attrs["name"])
"""
    preload = {"LD_PRELOAD": name} if (name := find_library("jemalloc")) else {}
    run = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | preload, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout) == (0, "text\n"), run.stderr
