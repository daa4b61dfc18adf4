"""The runs of a model that is built, on one core, beside one solve with MUMPS's factors."""

import tracemalloc
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import peers
import ufl
from dolfinx import fem, mesh
from harness import dispatch, measure, print_table, timed
from transient_cases import circling

import dolfinx_slod as slod

STEPS = 1024
SOURCE = circling(0.1)


def plate(cells):
    """The paper's coefficient, held all round, with one heater and two sensors."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values = np.random.default_rng(0).uniform(0.01, 1, (min(cells, 256),) * 2)
    k = slod.coefficient_from_array(domain, values)
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
    return SimpleNamespace(
        u=u,
        v=v,
        a=k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        m=ufl.inner(u, v) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, sides, V)],
        ports={"inputs": [v * ufl.dx], "outputs": [(0.3, 0.6), (0.8, 0.5)]},
    )


def least(call, repeats):
    """The seconds of the quickest of some calls."""
    return min(timed(call)[0] for _ in range(repeats))


def steps(kind):
    """The seconds of the build, of one of our steps, and of MUMPS's solve."""
    p = plate(256)
    flow = {"convection": 10, "strong convection": 100}.get(kind, 0)
    a = p.a + flow * p.u.dx(0) * p.v * ufl.dx if flow else p.a
    where = slod.coefficient_from_array(p.u.ufl_function_space().mesh, np.eye(4))
    dampings = {"Rayleigh": 0.5 * p.m + 0.01 * p.a, "patches": 3 * where * p.u * p.v * ufl.dx}
    options = {"bcs": p.bcs, "damping": dampings.get(kind), **p.ports}
    build, model = timed(lambda: slod.ReducedModel(a, p.m, **options))
    times = np.linspace(0, 1, STEPS + 1)
    if kind in ("heat", "wave"):
        stepper = model.stepper(times[1], equation=kind)
        ours = least(lambda: [stepper.step([np.sin(t)]) for t in times[1:]], 3)
    else:
        run = model.wave if kind in dampings else model.heat
        ours = least(lambda: run(times, [0], SOURCE), 2)
    peer = peers.DIRECT["MUMPS"](SimpleNamespace(a=p.a + STEPS * p.m, bcs=p.bcs))
    load = np.ones(257**2)
    return {"build": build, "ours": ours / STEPS, "peer": least(lambda: peer.solve(load), 20)}


def short(cells):
    """The seconds of ten steps of a wave, in a model of equal size on any mesh."""
    p = plate(cells)
    model = slod.ReducedModel(p.a, p.m, bcs=p.bcs, coarse=(8, 8), sources="quadratic", **p.ports)
    times = np.linspace(0, 1, 11)
    return {"ours": least(lambda: model.wave(times, times, SOURCE), 30)}


def long():
    """The seconds and the further memory of three million steps."""
    p = plate(256)
    model = slod.ReducedModel(p.a, p.m, bcs=p.bcs, **p.ports)
    times = np.linspace(0, 3000, 3_000_001)
    rows = np.sin(times)
    tracemalloc.start()
    model.heat(times, rows)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"ours": least(lambda: model.heat(times, rows), 1), "memory": memory}


def main():
    """Print the tables."""
    cases = {
        "heat": "A `stepper` for heat",
        "wave": "A `stepper` for waves",
        "convection": "Convection, with a moving source",
        "strong convection": "Ten times that convection",
        "Rayleigh": "Rayleigh damping, with a moving source",
        "patches": "Damping in patches, with a moving source",
    }
    rows = []
    for kind, name in cases.items():
        found = measure(steps, kind)
        share = f"1/{found['peer'] / found['ours']:.0f}"
        rows.append([name, f"{found['build']:.0f} s", f"{found['ours'] * 1e6:.0f} µs", share])
    print_table(["On 256²", "Build", "A step", "Over a solve by MUMPS"], rows)
    for cells in (64, 512):
        print(f"Ten steps on {cells}² take {measure(short, cells)['ours'] * 1e3:.1f} ms.")
    found = measure(long)
    print(f"Three million steps take {found['ours']:.0f} s and {found['memory'] / 1e6:.0f} MB.")


if __name__ == "__main__":
    dispatch(main, {"steps": steps, "short": short, "long": long})
