"""Each demo against the fine solution or a closed form, in serial and on two ranks."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import _common
import numpy as np
import pytest
from PIL import Image
from problems import data_file

SMALL = "--cells 32 --boxes 8"

#: A demo and its arguments. `{inputs}` is the folder that the fixture of that name fills.
RUNS = {
    "quickstart": ("quickstart", "--cells 128"),
    "random rock": ("permeability", "--layers 2"),
    "along strata": ("permeability", "{inputs}/strata.csv --cell-size 3 0.5 --boxes 8 6"),
    "across strata": ("permeability", "{inputs}/strata.csv --cell-size 3 0.5 --direction y"),
    "stripes": ("conductivity", "{inputs}/stripes.png --dark 0.01 --box-size 4"),
    "pores": ("conductivity", "--tol 0.01"),
    "pipe": ("gmsh", "--material lining=4 --material 3=0.5"),
    "heat": ("heat", f"{SMALL} --steps 10 --contrast 1"),
    "eigenvalues": ("eigenvalues", f"{SMALL} --count 4 --contrast 1"),
    "uniform solid": ("elasticity", "--cells 16 --boxes 4 --fibre 1"),
    "composite": ("elasticity", SMALL),
    "preconditioner": ("preconditioner", "--cells 64 --boxes 16"),
    "contrast": ("contrast", "--cells 64 --boxes 8 --layers 2 --tol 1e-3 --values 1e7"),
}
STRATA = np.geomspace(1, 1000, 24)[np.arange(24) * 7 % 24]

#: Rendering takes longer than these small solves, so each demo does it in one run only.
RENDERED = {
    1: {"stripes", "pipe", "heat", "eigenvalues", "uniform solid", "preconditioner", "contrast"},
    2: {"quickstart", "along strata"},
}


def run(demo, *arguments, render=False):
    with nullcontext() if render else mock.patch("matplotlib.figure.Figure.savefig"):
        return importlib.import_module(f"demo_{demo}").main([str(word) for word in arguments])


def run_named(name, inputs, output):
    demo, arguments = RUNS[name]
    words = (word.format(inputs=inputs) for word in arguments.split())
    render = name in RENDERED[MPI.COMM_WORLD.size]
    return run(demo, *words, "--output", Path(output) / name, render=render)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    np.savetxt(folder / "strata.csv", np.tile(STRATA[:, None], 32), delimiter=",")
    stripes = np.tile(np.arange(48) % 3 == 0, (20, 1))
    Image.fromarray(255 * stripes.astype(np.uint8)).save(folder / "stripes.png")
    return folder


@pytest.fixture(scope="module")
def parallel_output(inputs, tmp_path_factory):
    """The folder that all the runs have written to, in one launch on two ranks."""
    output = tmp_path_factory.mktemp("output")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py", __file__, inputs, output]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, env=environment) as process:
        try:
            assert process.wait(timeout=240) == 0
        finally:
            process.terminate()  # Unlike a kill, this lets mpiexec end its ranks.
    return output


@pytest.fixture(params=["serial", "two ranks"])
def result(request, inputs, tmp_path):
    """A function that gives the numbers of a run by its name."""
    if request.param == "serial":
        return lambda name: run_named(name, inputs, tmp_path)
    return json.loads((request.getfixturevalue("parallel_output") / "results.json").read_text()).get


def test_quickstart_solves_the_papers_problem(result):
    numbers = result("quickstart")
    assert (numbers["dim"], numbers["dofs"]) == (16**2, 129**2)
    assert 0 < numbers["error"] < 1.7e-3


def test_quickstart_writes_a_picture_and_a_paraview_file(parallel_output):
    folder = parallel_output / "quickstart"
    pixels = np.asarray(Image.open(folder / "quickstart.png").convert("L"))
    assert np.mean(pixels < 250) > 0.5  # Were one rank's cells missing, more would be white.
    assert 'Name="solution"' in next(folder.glob("*.pvtu")).read_text()
    assert next(folder.glob("*.pvtu")).name in (folder / "quickstart.pvd").read_text()


def test_permeability_of_strata_is_the_arithmetic_or_harmonic_mean(result):
    assert result("along strata")["permeability"] == pytest.approx(STRATA.mean(), rel=1e-4)
    harmonic = 1 / np.mean(1 / STRATA)
    assert result("across strata")["permeability"] == pytest.approx(harmonic, rel=1e-4)


def test_permeability_exceeds_the_fine_one_by_the_square_of_the_error(result):
    numbers = result("random rock")
    excess = numbers["permeability"] / numbers["fine_permeability"] - 1
    assert excess == pytest.approx(numbers["error"] ** 2, rel=1e-3, abs=1e-10)
    assert excess < 5e-3


def test_permeability_of_spe10(tmp_path):
    options = ("--cell-size", 20, 10, "--boxes", 12, 22, "--layers", 4, "--output", tmp_path)
    numbers = run("permeability", data_file("spe10_layer85.txt"), *options)
    assert numbers["permeability"] == pytest.approx(numbers["fine_permeability"], rel=5e-3)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 2 3 4 5 6", "", "--shape"),
        ("1 2\n3 4", "--boxes 2", "--boxes 2 numbers"),
        ("1 2\n3 4", "--cell-size 1 1 1", "--cell-size 2 numbers"),
        ("1 2\n3 4", "--direction z", "x or y"),
    ],
)
def test_permeability_refuses_options_that_do_not_fit_the_grid(tmp_path, text, options, message):
    (tmp_path / "grid.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        run("permeability", tmp_path / "grid.txt", *options.split(), "--output", tmp_path)


def test_conductivity_across_stripes_is_the_harmonic_mean(result):
    assert result("stripes")["conductivity"] == pytest.approx(3 / (1 + 2 / 0.01), rel=1e-4)


def test_conductivity_of_pores_meets_the_tolerance(result):
    numbers = result("pores")
    assert numbers["error"] < 0.01
    assert numbers["conductivity"] == pytest.approx(numbers["fine_conductivity"], rel=1e-4)
    assert numbers["harmonic_mean"] < numbers["conductivity"] < numbers["arithmetic_mean"]


def test_conductivity_of_berea_sandstone(tmp_path):
    corner = Image.open(data_file("berea_slice.png")).crop((0, 0, 160, 128))
    corner.save(tmp_path / "corner.png")
    numbers = run("conductivity", tmp_path / "corner.png", "--tol", 0.01, "--output", tmp_path)
    assert numbers["conductivity"] == pytest.approx(numbers["fine_conductivity"], rel=1e-4)


def test_gmsh_pipe_has_the_radial_solution(result):
    numbers = result("pipe")
    assert numbers["materials"] == {"lining": 4, "wall": 1, "coating": 0.5}
    assert numbers["error"] < 1e-2

    # A u′ = c / r − r / 2, with c such that u(2) = u(1). Then ∫u = ∫A u′².
    r = 1 + (np.arange(3000) + 0.5) / 3000
    A = np.repeat([4, 1, 0.5], 1000)
    c = np.mean(r / 2 / A) / np.mean(1 / r / A)
    exact = np.mean(2 * np.pi * r * (c / r - r / 2) ** 2 / A)
    assert numbers["integral"] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "groups"), [("spe11a.msh", 7), ("cylinder_in_box.msh", 2), ("annulus.msh", 1)]
)
def test_gmsh_takes_public_meshes(tmp_path, name, groups):
    numbers = run("gmsh", data_file(name), "--output", tmp_path)
    assert len(numbers["materials"]) == groups
    assert numbers["error"] < 1e-2


def test_gmsh_names_the_groups_when_a_material_is_unknown(tmp_path):
    with pytest.raises(ValueError, match=r"group steel\. The file has: lining, wall, coating"):
        run("gmsh", "--material", "steel=2", "--output", tmp_path)


def test_heat_follows_the_fourier_series(result):
    numbers = result("heat")
    m, n = np.meshgrid(*2 * [np.arange(1, 200, 2)])
    rates, weights = np.pi**2 * (m**2 + n**2), 64 / (np.pi**2 * m * n) ** 2
    modes, exact, dt = 0.0, [0.0], 0.04
    for source in [1] * 5 + [0] * 5:
        modes = (modes + dt * source) / (1 + dt * rates)
        exact.append(np.sum(weights * modes))
    assert numbers["heat"] == pytest.approx(exact, rel=1e-2)
    assert numbers["heat"] == pytest.approx(numbers["fine_heat"], rel=2e-3)
    assert numbers["error"] < 8**-2


def test_eigenvalues_are_upper_bounds_close_to_the_laplacians(result):
    numbers = result("eigenvalues")
    reduced, fine = np.array(numbers["eigenvalues"]), np.array(numbers["fine_eigenvalues"])
    assert reduced == pytest.approx(np.pi**2 * np.array([2, 5, 5, 8]), rel=1e-2)
    assert np.all((fine <= reduced) & (reduced < 1.005 * fine))


def test_uniform_solid_has_the_plane_strain_modulus(result):
    assert result("uniform solid")["modulus"] == pytest.approx(1 / (1 - 0.3**2), rel=1e-8)


def test_composite_is_as_stiff_as_on_the_fine_mesh(result):
    numbers = result("composite")
    assert numbers["error"] < 1e-3
    assert numbers["modulus"] == pytest.approx(numbers["fine_modulus"], rel=1e-6)
    assert 1.2 < numbers["modulus"] * (1 - 0.3**2) < 20


def test_preconditioned_cg_reaches_the_direct_solution(result):
    numbers = result("preconditioner")
    assert max(numbers["errors"].values()) < 1e-7
    assert numbers["iterations"]["SLOD"] <= 25


def test_tolerance_is_met_where_fixed_layers_stall(result):
    grouped, default, tol = (max(row.values()) for row in result("contrast").values())
    assert tol < 1e-3 < min(grouped, default)


def test_a_missing_file_ends_a_demo_with_a_message(tmp_path):
    with pytest.raises(SystemExit, match=r"Error: .*missing\.txt"):
        _common.run(lambda: run("permeability", tmp_path / "missing.txt"))


if __name__ == "__main__":
    results = {name: run_named(name, *sys.argv[1:]) for name in RUNS}
    assert MPI.COMM_WORLD.size == 2, "mpiexec does not belong to this MPI library"
    if MPI.COMM_WORLD.rank == 0:
        (Path(sys.argv[2]) / "results.json").write_text(json.dumps(results))
