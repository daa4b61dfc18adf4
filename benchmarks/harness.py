"""What the benchmarks share: the problem, and measurements in fresh processes."""

import json
import os
import resource
import subprocess
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_slod as slod

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


class Problem:
    """-div A grad u = 1 on n cells a side, with u = g on the boundary. At first g is zero.

    A is uniform in [0.01, 1] on a grid of at most 128 values a side: in 2D, the paper's.
    With a time `step`, the operator is u / step - div A grad u.
    """

    def __init__(self, n, cell="quadrilateral", step=None):
        self.dimension = d = 3 if cell == "hexahedron" else 2
        self.step = step
        create = mesh.create_unit_cube if d == 3 else mesh.create_unit_square
        domain = create(MPI.COMM_WORLD, *[n] * d, mesh.CellType[cell])
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        values = np.random.default_rng(0).uniform(0.01, 1, [min(n, 128)] * d)
        A = slod.coefficient_from_array(domain, values)
        self.mass = ufl.inner(u, v) * ufl.dx
        self.a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        if step:
            self.a += 1 / step * self.mass
        self.L = v * ufl.dx

        domain.topology.create_connectivity(d - 1, d)
        facets = mesh.exterior_facet_indices(domain.topology)
        self.fixed = fem.locate_dofs_topological(V, d - 1, facets)
        self.g = fem.Function(V)
        self.bcs = [fem.dirichletbc(self.g, self.fixed)]

    def space(self, coarse, **options):
        """A SLOD space."""
        return slod.SLODSpace(self.a, bcs=self.bcs, coarse=coarse, **options)


def timed(action):
    """The seconds that `action` takes, and its result.

    A process that has one core counts its processor time. Otherwise the slowest rank's wall
    clock counts.
    """
    comm = MPI.COMM_WORLD
    alone = comm.size == 1 and len(os.sched_getaffinity(0)) == 1
    clock = time.process_time if alone else time.perf_counter
    comm.barrier()
    start = clock()
    result = action()
    return comm.allreduce(clock() - start, MPI.MAX), result


def peak_memory():
    """The largest resident size that any rank has had, in bytes."""
    own = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return MPI.COMM_WORLD.allreduce(own, MPI.MAX)


def measure(function, *arguments, ranks=1, cores=1, repeats=1):
    """Call a function of the running script in new processes, and return its dict of numbers.

    Each figure is the least of `repeats` runs. The script must end by calling `dispatch`.
    """
    call = json.dumps([function.__name__, arguments])
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[-cores:]))
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = ["taskset", "-c", chosen, *launcher, sys.executable, sys.argv[0], "--call", call]
    environment = os.environ | _ONE_THREAD
    if cores > ranks:  # Leave the library its threads.
        del environment["OMP_NUM_THREADS"]
    outputs = [subprocess.check_output(command, env=environment) for _ in range(repeats)]
    runs = [json.loads(output.splitlines()[-1]) for output in outputs]
    return {key: min(run[key] for run in runs) for key in runs[0]}


def dispatch(main, functions):
    """Run `main`, or, in a process that `measure` started, the function that it asks for."""
    if sys.argv[1:2] != ["--call"]:
        return main()
    name, arguments = json.loads(sys.argv[2])
    result = functions[name](*arguments)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))


def print_table(header, rows):
    """Print a Markdown table with aligned columns."""
    table = [header, ["---"] * len(header), *([str(entry) for entry in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
