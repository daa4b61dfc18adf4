"""Print the errors of many kinds of space as JSON. Saves to one path, and loads from another."""

import json
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from problems import Problem, box, diffusion, elasticity, inclusions, random_values

import dolfinx_slod as slod

domain = box(36, "triangle")
problem = diffusion(domain, random_values(36))
cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = mesh.compute_midpoints(domain, 2, cells).T
slanted = (10 * np.floor(5.1 * (x + 0.31 * y)) + np.floor(6 * y)).astype(np.int32)
options = {
    "boxes": {"coarse": (7, 5)},
    "agglomerates": {"coarse": 40},
    "default": {"coarse": None},
    "mesh": {"coarse": box(5, "triangle")},
    "labels": {"coarse": slanted},
    "tags": {"coarse": mesh.meshtags(domain, 2, cells, slanted)},
    "random": {"coarse": box(6), "harmonics": "random", "method": "slod-grouped"},
    "steklov": {"coarse": (6, 6), "harmonics": "steklov"},
    "stabilized": {"coarse": box(6, "triangle"), "method": "lod-stabilized"},
}
results = {name: problem.slod_error(layers=1, **given) for name, given in options.items()}

space = problem.space(40, 1)
results["lower"], results["upper"] = space.riesz_bounds()
results["sigma"] = MPI.COMM_WORLD.allreduce(space.sigma.sum())
results["estimate"] = round(space.estimate_error(problem.L, space.solve(problem.L)), 2)
results["collocation"] = problem.error(space.solve(problem.L, variant="collocation"))
space.save(sys.argv[1])
loaded = slod.SLODSpace.load(sys.argv[2], problem.a, bcs=problem.bcs)
results["loaded"] = problem.error(loaded.solve(problem.L))

results["elasticity"] = elasticity(domain, random_values(36)).slod_error((6, 6), 1)
flux = ufl.inner(ufl.FacetNormal(domain)[0], problem.arguments[1]) * ufl.ds
results["floating"] = problem.energy(Problem(problem.a, flux).space((6, 6), 1).solve(flux))
contrast = diffusion(domain, inclusions(36, 1e5, 1))
adapted = contrast.space((9, 9), tol=1e-2)
results["tol"], results["dim"] = contrast.error(adapted.solve(contrast.L)), adapted.dim
channelled = contrast.space((4, 4), 1, sources="auto")
channelled.save(sys.argv[1] + ".channels")
loaded = slod.SLODSpace.load(sys.argv[2] + ".channels", contrast.a, bcs=contrast.bcs)
results["channels"] = contrast.error(channelled.solve(contrast.L))
results["channels loaded"] = contrast.error(loaded.solve(contrast.L))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
