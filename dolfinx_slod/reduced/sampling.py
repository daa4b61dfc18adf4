"""Choose the nodes at which a source is sampled, and integrate their polynomials.

A pivoted QR factorization picks them on each coarse cell (approximate Fekete points: Sommariva and
Vianello, Comput. Math. Appl. 57, 2009). That suits cells of any shape.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import orth, pinvh, qr

from dolfinx_slod.arrays import Floats, Ints, Scalars
from dolfinx_slod.coarse.space import CoarseSpace
from dolfinx_slod.patches.sources import by_component, monomials
from dolfinx_slod.reduced.terms import Term
from dolfinx_slod.reduced.trial import TrialSpace
from dolfinx_slod.runtime.sampling import Sampling
from dolfinx_slod.threads import in_threads

#: The polynomials have so many degrees more than the sources of the space.
_EXTRA_DEGREES = 2
#: A cell's nodes tell polynomials apart down to this singular value.
_DISTINCT = 1e-6
#: About so many nodes are kept to check with.
_CHECKS = 2**16


@dataclass(frozen=True)
class _Cell:
    """The sampling of one coarse cell.

    Attributes:
        points: Where the samples are taken.
        functions: The numbers of the trial functions that reach the cell.
        integrals: Those of each of them against the Lagrange polynomial of each sample.
        projection: Takes their coefficients to the samples of the L² projection.
        check_points: Some other nodes.
        check_values: The Lagrange polynomials there.
        check_weights: The root of the volume that each stands for.
    """

    points: Floats
    functions: Ints
    integrals: Scalars
    projection: Scalars
    check_points: Floats
    check_values: Floats
    check_weights: Floats


def unit_mass(space: CoarseSpace) -> Term:
    """The form ∫ u v, where the coefficient is not zero. Collective."""
    solid = space.problem.touched.any(axis=1)[:, None, None]
    return Term.of(space, space.problem.assembler.mass_matrices() * solid)


def sampled(trial: TrialSpace, mass: Term) -> Sampling:
    """The samples of all cells, on every rank, for the `unit_mass`. Collective."""
    problem = trial.space.problem
    layout = problem.layout
    added = layout.from_dofs.gather(trial.added.T)
    own = in_threads(lambda place: _sample(trial, mass, added, place), range(len(layout)))
    labelled = zip(layout.coarse.names[layout.coarse.owned], own, strict=True)
    everyone = dict(pair for part in layout.comm.allgather(list(labelled)) for pair in part)
    points = max(len(cell.points) for cell in everyone.values())
    functions = max(len(cell.functions) for cell in everyone.values())
    cells = [_filled(everyone[name], points, functions) for name in sorted(everyone)]

    integrals = np.array([problem.operator.traits.weighted(cell.integrals.T) for cell in cells])
    blocks = [sparse.coo_array(cell.check_values) for cell in cells]
    return Sampling(
        components=layout.components,
        size=len(trial),
        points=np.concatenate([cell.points for cell in cells]),
        functions=np.array([cell.functions for cell in cells]),
        integrals=integrals.conj() if trial.conjugate else integrals,
        projections=np.array([cell.projection for cell in cells]),
        check_points=np.concatenate([cell.check_points for cell in cells]),
        check_weights=np.concatenate([cell.check_weights for cell in cells]),
        interpolation=sparse.csr_array(sparse.block_diag(blocks)),
    )


def _sample(trial: TrialSpace, mass: Term, added: Scalars, place: int) -> _Cell:
    basis = trial.space.basis
    layout = basis.layout
    span = layout.spans[place]
    nodes = slice(span.start // layout.components, span.stop // layout.components)
    points = layout.points[nodes]
    sides = np.ptp(points, axis=0)
    x = (points - points.mean(axis=0)) * 2 / np.maximum(sides, _DISTINCT * sides.max())
    degree = trial.space.problem.sources.degree + _EXTRA_DEGREES
    polynomials = orth(monomials(x.T, degree).T, rcond=_DISTINCT)
    chosen = qr(polynomials.T, mode="r", pivoting=True)[1][: polynomials.shape[1]]
    lagrange = polynomials @ np.linalg.inv(polynomials[chosen])

    kept = np.isin(basis.columns[place], trial.kept)
    numbers = np.searchsorted(trial.kept, basis.columns[place][kept])
    shapes = by_component(lagrange, layout.components)
    loads = mass.operator.cell_matrix(place) @ shapes
    integrals = np.hstack([(loads.T @ basis.blocks[place].values)[:, kept], loads.T @ added[span]])

    random = np.random.default_rng(layout.coarse.names[layout.coarse.owned[place]])
    checked = random.permutation(len(points))[: max(_CHECKS // layout.coarse.count, len(chosen))]
    return _Cell(
        points=points[chosen],
        functions=np.append(numbers, np.arange(len(trial.kept), len(trial))),
        integrals=integrals,
        projection=pinvh(shapes.T @ loads) @ integrals,
        check_points=points[checked],
        check_values=lagrange[checked],
        check_weights=np.sqrt(layout.measures[nodes][checked] * len(points) / len(checked)),
    )


def _filled(cell: _Cell, points: int, functions: int) -> _Cell:
    """With so many points and functions. The further ones repeat some, and weigh nothing."""
    more_points, more_functions = (
        (0, points - len(cell.points)),
        (0, functions - len(cell.functions)),
    )
    more_samples = 0, more_points[1] * len(cell.integrals) // len(cell.points)
    projection = np.pad(cell.projection, (more_samples, (0, 0)), "wrap")
    return replace(
        cell,
        points=np.pad(cell.points, (more_points, (0, 0)), "wrap"),
        functions=np.pad(cell.functions, more_functions),
        integrals=np.pad(cell.integrals, (more_samples, more_functions)),
        projection=np.pad(projection, ((0, 0), more_functions)),
        check_values=np.pad(cell.check_values, ((0, 0), more_points)),
    )
