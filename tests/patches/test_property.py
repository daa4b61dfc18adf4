"""With patches that cover the domain and a piecewise constant source, SLOD is exact."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    DIMENSIONS,
    Problem,
    boundary_dofs,
    box,
    constant,
    diffusion,
    interpolate,
    random_values,
)

ELEMENTS = [
    ("interval", 1),
    ("interval", 3),
    ("triangle", 1),
    ("triangle", 2),
    ("triangle", 3),
    ("quadrilateral", 1),
    ("quadrilateral", 2),
    ("tetrahedron", 1),
    ("tetrahedron", 2),
    ("hexahedron", 1),
]


@pytest.mark.filterwarnings("ignore:The cells that `coarse` labels are scattered")
@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    element=st.sampled_from(ELEMENTS),
    partition=st.sampled_from(["boxes", "agglomerates", "scattered"]),
    boundary=st.sampled_from(["all", "one side", "interior", "robin"]),
    seed=st.integers(0, 1000),
)
def test_global_patches_give_the_fine_solution(element, partition, boundary, seed):
    (cell, degree), rng = element, np.random.default_rng(seed)
    d = DIMENSIONS[cell]
    n = {1: 20, 2: 9, 3: 5}[d]
    base = diffusion(box(n, cell), random_values(n, d, seed), degree)
    V, (u, v) = base.V, base.arguments
    coarse = {
        "boxes": tuple(rng.integers(1, 4 if d < 3 else 3, d).tolist()),
        "agglomerates": int(rng.integers(1, 7)),
        "scattered": rng.integers(0, 4, base.mesh.topology.index_map(d).size_local),
    }[partition]
    dofs = {
        "all": boundary_dofs(V),
        "one side": boundary_dofs(V, lambda x: np.isclose(x[0], 0)),
        "interior": fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.42) < 0.1),
        "robin": np.zeros(0, dtype=np.int32),
    }[boundary]
    a = base.a + ufl.inner(constant(base.mesh, 2 * (boundary == "robin")) * u, v) * ufl.ds
    data = interpolate(V, lambda x: seed % 2 * np.cos(5 * x.sum(axis=0)))
    problem = Problem(a, base.L, [fem.dirichletbc(data, dofs)])

    space = problem.space(coarse, 20)
    L = problem.cellwise_load(space, rng.normal(size=space.partition.size))
    assert problem.error(space.solve(L), problem.solve_fine(L)) < 1e-8
