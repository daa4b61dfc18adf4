"""Seeded eigenproblems in random units, with potentials, pores and free bodies. Serial only.

The truth is LAPACK's, on the dense matrices of the same problem.
"""

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import numpy as np
from everyday import functions, side
from generator import medium
from problems import DIMENSIONS, box, constant
from scipy.linalg import eigvalsh
from stepping import matrix
from ufl import div, dx, grad, inner, sym

import dolfinx_slod as slod

#: The cell, the degree, whether the body is elastic, and the most cells along a side.
KINDS = [
    ("quadrilateral", 1, False, 44),
    ("quadrilateral", 1, False, 44),
    ("triangle", 1, False, 44),
    ("hexahedron", 1, False, 11),
    ("triangle", 2, False, 20),
    ("quadrilateral", 1, True, 28),
]
POTENTIALS = ("none", "rough", "wells", "level")
COUNTS = (1, 4, 12, 30)
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-6)


def draw(seed):
    """The arguments of `eigenpairs`, and how they were drawn."""
    rng = np.random.default_rng(seed)
    cell, degree, elastic, most = KINDS[rng.integers(len(KINDS))]
    n = int(rng.integers(most // 2 + 4, most + 1))
    shape = (n,) * DIMENSIONS[cell]
    length, stiffness, density = 10 ** rng.uniform([-6, -12, -6], [4, 11, 6])
    domain = box(n, cell, length)
    u, v = functions(domain, degree, vector=elastic)

    values = medium(rng, shape, 10 ** rng.uniform(0, 4))
    if pores := rng.random() < 0.3:  # Each has a mode of its own, which a coarse space lacks.
        values *= np.where(rng.random(shape) < 0.1, 10 ** rng.uniform(-4, -2, shape), 1)
    kind = str(rng.choice(POTENTIALS))
    potential = {
        "none": np.zeros(shape),
        "rough": 10 ** rng.uniform(1, 4.5) * rng.uniform(-rng.random(), 1, shape),
        "wells": -(n**2) * values * rng.uniform(1, 4, shape) * (rng.random(shape) < 0.004),
        "level": np.full(shape, 10 ** rng.uniform(2, 6)),
    }[kind]
    k = slod.coefficient_from_array(domain, stiffness * values)
    W = slod.coefficient_from_array(domain, stiffness * potential / length**2)
    strain = 2 * inner(sym(grad(u)), grad(v)) + inner(div(u), div(v)) if elastic else None
    a = (k * (inner(grad(u), grad(v)) if strain is None else strain) + W * inner(u, v)) * dx
    m = constant(domain, density) * inner(u, v) * dx
    bcs = [side(u), side(u, far=True)][: rng.integers(3)]
    count, rtol = int(rng.choice(COUNTS)), float(rng.choice(TOLERANCES))
    recipe = (
        f"{n} {cell}s of degree {degree}, {elastic=}, {pores=}, potential {kind}, {len(bcs)} sides"
    )
    return {"a": a, "m": m, "count": count, "bcs": bcs, "rtol": rtol}, recipe


def excess(a, m, count, bcs, rtol):
    """The largest error of a value, over what `rtol` and the truth's rounding errors allow."""
    values, _ = slod.eigenpairs(a, m, count, bcs=bcs, rtol=rtol)
    A, M = matrix(a).toarray().real, matrix(m).toarray().real
    fixed = [dof for bc in bcs for dof in bc.dof_indices()[0]]
    free = np.ix_(*[np.setdiff1d(np.arange(len(A)), fixed)] * 2)
    spectrum = eigvalsh(A[free], M[free])
    right = spectrum[:count]
    allowed = rtol * np.maximum(np.abs(right), 1e-6 * np.abs(right).max())
    return np.max(np.abs(values - right) / (allowed + 1e-14 * np.abs(spectrum).max()))
