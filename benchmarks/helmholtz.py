"""Forms without an energy: times beside MUMPS LU, and errors against the direct solution.

sources     64 smooth sources at κ = 64, h = 2⁻⁹
cube        the same in 3D, with 8 sources at κ = 12, h = 1/36
layers      the error of the method's own solution, for convection and waves
sweep       the defaults at 200 wave numbers, on and beside resonances
pollution   the error from κ = 16 to 128, at fixed κH

All but the sweep need a complex build. Times are processor times, on one core.
"""

import argparse
import itertools
import sys
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import harness
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_slod as slod

TESTS = Path(__file__).parents[1] / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "operators")]
import equations  # noqa: E402

#: The standard deviation of the Gaussian sources, in wavelengths.
SOURCE_WIDTH = 0.25
#: For each comparison with MUMPS: the cell, the cells along a side, κ, and the sources along it.
CASES = {"sources": ("quadrilateral", 512, 64.0, 8), "cube": ("hexahedron", 36, 12.0, 2)}
#: The spaces that are measured in each.
SPACES = {
    "sources": [{"coarse": [32, 32], "sources": "quadratic", "layers": 1}],
    "cube": [{"coarse": [6, 6, 6], "sources": "quadratic", "layers": 1}],
}


def gaussian_loads(problem, across):
    """The assembled loads of Gaussian sources, on a grid with so many along each axis."""
    width = SOURCE_WIDTH * 2 * np.pi / problem.kappa.value.real
    d = problem.mesh.geometry.dim
    source = fem.Function(problem.V)
    L = fem.form(ufl.inner(source, problem.arguments[1]) * ufl.dx)
    x = problem.V.tabulate_dof_coordinates()[:, :d]
    loads = []
    for centre in itertools.product(np.linspace(0, 1, across + 2)[1:-1], repeat=d):
        source.x.array[:] = np.exp(-np.sum((x - centre) ** 2, axis=1) / (2 * width**2))
        loads.append(petsc.assemble_vector(L))
    return loads


def many_sources(case):
    """Helmholtz's equation in a rough medium with an impedance boundary, and its loads."""
    cell, n, kappa, across = CASES[case]
    problem = equations.helmholtz(n, kappa, impedance=True, least=0.5, cell=cell)
    fem.form(problem.a)
    return problem, gaussian_loads(problem, across)


def with_mumps(case, folder):
    """Factorize once and solve for each load. The solutions are left in the folder."""
    problem, loads = many_sources(case)

    def factorize():
        matrix = petsc.assemble_matrix(fem.form(problem.a))
        matrix.assemble()
        pc = PETSc.PC().create(problem.mesh.comm)
        pc.setOperators(matrix)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setUp()
        return pc

    setup, pc = harness.timed(factorize)
    solution = loads[0].duplicate()
    times = []
    for k, load in enumerate(loads):
        times.append(harness.timed(partial(pc.apply, load, solution))[0])
        np.save(Path(folder) / f"{k}.npy", solution.array)
    memory = harness.peak_memory()

    block = PETSc.Mat().createDense((solution.size, len(loads)), array=columns(loads))
    together, _ = harness.timed(partial(pc.getFactorMatrix().matSolve, block, block.duplicate()))
    return figures(setup, times, together, memory, error=0)


def with_slod(case, folder, options):
    """Build a space and solve for each load. The error is the largest against MUMPS."""
    problem, loads = many_sources(case)
    setup, space = harness.timed(partial(slod.SLODSpace, problem.a, **options))
    uh = fem.Function(problem.V)
    norm = fem.assemble_matrix(fem.form(problem.norm)).to_scipy()
    times = []
    errors = []
    for k, load in enumerate(loads):
        times.append(harness.timed(partial(space.solve, load, u=uh))[0])
        fine = np.load(Path(folder) / f"{k}.npy")
        gap = uh.x.array - fine
        errors.append(np.sqrt(abs(np.vdot(gap, norm @ gap) / np.vdot(fine, norm @ fine))))
    memory = harness.peak_memory()

    together, _ = harness.timed(partial(space.solve_many, columns(loads)))
    return figures(setup, times, together, memory, max(errors))


def columns(loads):
    """PETSc's vectors as the columns of an array."""
    return np.transpose([load.array for load in loads])


def figures(setup, times, together, memory, error):
    """What one solver has shown. The first solve counts with the set-up."""
    return {
        "error": error,
        "first": setup + times[0],
        "further": np.mean(times[1:]),
        "together": together / len(times),
        "memory": memory,
    }


def beside_mumps(case):
    """Print the table of one comparison, with each solver in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        results = {"MUMPS LU": harness.measure(with_mumps, case, folder)}
        for options in SPACES[case]:
            name = ", ".join(f"{key}={value}" for key, value in options.items())
            results[name] = harness.measure(with_slod, case, folder, options)
    rows = [
        [
            name,
            f"{result['error']:.1e}" if result["error"] else "",
            f"{result['first']:.1f} s",
            f"{1e3 * result['further']:.0f} ms",
            f"{1e3 * result['together']:.0f} ms",
            f"{result['memory'] / 1e9:.2f} GB",
        ]
        for name, result in results.items()
    ]
    harness.print_table(["Solver", "Error", "First", "Further", "In a block", "Memory"], rows)


def layers():
    """Print the errors for f = 1 at h = 2⁻⁷ and H = 2⁻⁴."""
    problems = {
        "Uniform flow": equations.convection(128, 2**-7, rough=False),
        "Flow, rough medium": equations.convection(128, 2**-6),
        "κ = 32, impedance": equations.helmholtz(128, 32.0, impedance=True),
        "κ = 16, rough medium": equations.helmholtz(128, 16.0, impedance=True, least=0.25),
        "κ = 15.2, zero values": equations.helmholtz(128, 15.2),
    }
    rows = []
    for name, problem in problems.items():
        errors = [problem.slod_error((16, 16), count) for count in (1, 2, 3)]
        errors.append(problem.slod_error((16, 16), 2, sources="linear"))
        rows.append([name, *(f"{error:.1e}" for error in errors)])
    harness.print_table(["Problem", "1 layer", "2", "3", "Linear sources, 2"], rows)


def sweep():
    """Print the worst of the defaults in a closed square, over 200 wave numbers.

    A quarter lie 1e-6 beside its resonances. Another quarter lie on those of smaller squares, which
    is what cells and patches are. The others are evenly spread.
    """
    n = 60
    modes = list(itertools.combinations_with_replacement(range(1, 16), 2))
    whole = np.sort([equations.resonance(n, n, *mode) for mode in modes])
    parts = np.unique(
        [equations.resonance(n, w, *mode) for w in range(5, 46) for mode in modes[:3]]
    )
    parts = [k for k in parts if k < 60 and np.abs(k / whole - 1).min() > 1e-6]
    chosen = np.linspace(0, len(parts) - 1, 50).astype(int)
    kappas = [*whole[:100:2] * (1 + 1e-6), *np.take(parts, chosen), *np.linspace(1, 60, 100)]

    problem = equations.helmholtz(n)
    errors = []
    steps = []
    for problem.kappa.value in kappas:
        linear = problem.linear_problem()
        errors.append(problem.error(linear.solve(), problem.solve_fine(problem.L)))
        steps.append(linear.solver.its)
    row = [len(kappas), f"{max(errors):.1e}", f"{np.median(steps):.0f}", max(steps)]
    harness.print_table(["Wave numbers", "Largest error", "Median steps", "Most steps"], [row])


def pollution():
    """Print the errors for f = 1 with an impedance boundary, at κH = 2 and H = 4h."""
    rows = []
    for kappa in (16, 32, 64, 128):
        problem = equations.helmholtz(2 * kappa, kappa, impedance=True)
        errors = [problem.slod_error((kappa // 2,) * 2, count) for count in (2, 3, 4)]
        rows.append([kappa, *(f"{error:.1e}" for error in errors)])
    harness.print_table(["κ", "2 layers", "3", "4"], rows)


def main():
    """Run the parts that the command line names."""
    parts = {case: partial(beside_mumps, case) for case in CASES}
    parts |= {"layers": layers, "sweep": sweep, "pollution": pollution}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    names = parser.parse_args().parts
    if set(names) != {"sweep"} and not np.issubdtype(PETSc.ScalarType, np.complexfloating):
        parser.error('this needs a complex build: install the extra "fenicsx-complex"')
    for name in names:
        parts[name]()


if __name__ == "__main__":
    harness.dispatch(main, {"with_mumps": with_mumps, "with_slod": with_slod})
