"""Loads from a few values of a source.

On each coarse cell the source is interpolated by a polynomial, at nodes that a pivoted QR
factorization picks (approximate Fekete points: Sommariva and Vianello, Comput. Math. Appl. 57,
2009). That suits cells of any shape. Other nodes, drawn at random, show whether it was good enough.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import orth, pinvh, qr

from dolfinx_slod.arrays import Floats, Ints, Scalars, offsets_of
from dolfinx_slod.errors import warn
from dolfinx_slod.fem.callables import evaluated, padded
from dolfinx_slod.linalg.loops import BlockDiagonal
from dolfinx_slod.patches.sources import by_component, monomials
from dolfinx_slod.reduced.terms import Term
from dolfinx_slod.reduced.trial import TrialSpace
from dolfinx_slod.threads import in_threads

#: The polynomials have so many degrees more than the sources of the space.
_EXTRA_DEGREES = 2
#: A cell's nodes tell polynomials apart down to this singular value.
_DISTINCT = 1e-6
#: About so many nodes are kept to check with, and each run looks at so many of them at least.
_CHECKS = 2**16
_LEAST_CHECKS = 2**14
#: A source that is further than this share from its interpolant, in L², is not resolved.
_UNRESOLVED = 0.05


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


@dataclass(frozen=True)
class _Group:
    """The sample points and then some check points, with the interpolation from the first."""

    x: Floats
    interpolation: sparse.csr_array
    weights: Floats


class Sampling:
    """The samples of all cells, on every rank. Values run over points, then components.

    Attributes:
        mass: The form ∫ u v, where the coefficient is not zero.
        loads: Takes samples to the load of their interpolant on each test function.
        values: Takes coefficients to the samples of their function's projection.
        groups: The points to evaluate a source at, in turn.
    """

    def __init__(self, trial: TrialSpace) -> None:
        """Choose the nodes. Collective."""
        problem = trial.space.problem
        layout = problem.layout
        solid = problem.touched.any(axis=1)[:, None, None]
        self.mass = Term.of(trial.space, problem.assembler.mass_matrices() * solid)
        self.components = layout.components
        added = layout.from_dofs.gather(trial.added.T)
        own = in_threads(lambda place: _sample(trial, self.mass, added, place), range(len(layout)))
        labelled = zip(layout.coarse.names[layout.coarse.owned], own, strict=True)
        everyone = dict(pair for part in layout.comm.allgather(list(labelled)) for pair in part)
        cells = [everyone[name] for name in sorted(everyone)]

        weighted = problem.operator.traits.weighted
        blocks = [np.ascontiguousarray(weighted(cell.integrals.T).T) for cell in cells]
        blocks = [block.conj() for block in blocks] if trial.conjugate else blocks
        self.loads = sparse.csr_array(_stacked(cells, blocks, len(trial)).T)
        self.values = _stacked(cells, [cell.projection for cell in cells], len(trial))
        self.groups = _groups(cells)
        self._blocks = BlockDiagonal(blocks)
        functions = np.concatenate([cell.functions for cell in cells])
        ones = np.ones(len(functions)), (functions, np.arange(len(functions)))
        self._sums = sparse.csr_array(ones, shape=(len(trial), len(functions)))

    def integrate(self, samples: Scalars) -> Scalars:
        """`loads` times a vector or columns. Dense blocks make that several times quicker."""
        return self._sums @ self._blocks.multiply(samples, transposed=True)


class SampledSource:
    """Evaluates a user's source, and keeps an eye on what the samples miss."""

    def __init__(self, sampling: Sampling, evaluations: int) -> None:
        """Spread the checks over so many evaluations."""
        self._sampling = sampling
        size = len(sampling.groups[0].weights)
        self._repeats = min(-(-_LEAST_CHECKS // (size * evaluations)), len(sampling.groups))
        self._turn = 0
        self._squares = np.zeros(2)

    def __call__(self, source: Callable[[Floats], Any]) -> Scalars:
        """The samples of a function of x."""
        sampling = self._sampling
        for _ in range(self._repeats):
            group = sampling.groups[self._turn % len(sampling.groups)]
            self._turn += 1
            values = evaluated(source, group.x, sampling.components, "`source`")
            values = values.reshape(-1, sampling.components)
            samples, checks = np.split(values, [group.interpolation.shape[1]])
            for k, part in enumerate((checks - group.interpolation @ samples, checks)):
                weighted = group.weights[:, None] * part
                self._squares[k] += np.vdot(weighted, weighted).real
        return samples.ravel()

    def warn_if_unresolved(self) -> bool:
        """Warn if the sources so far were far from their interpolants."""
        missed, size = np.sqrt(self._squares)
        if missed > _UNRESOLVED * size:
            warn(
                "The model does not resolve `source`: it is too narrow, or it jumps, so that its "
                f"samples miss about {min(missed / max(size, 1e-300), 1):.0%} of it. If it keeps "
                "its shape, make it one of the `inputs`. Otherwise use more `coarse` cells."
            )
        return bool(missed > _UNRESOLVED * size)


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


def _stacked(cells: list[_Cell], blocks: list[Scalars], width: int) -> sparse.csr_array:
    """The matrix in which each cell has a block of rows, over the functions that reach it."""
    pairs = zip(cells, blocks, strict=True)
    columns = np.concatenate([np.tile(cell.functions, len(block)) for cell, block in pairs])
    starts = offsets_of(np.concatenate([np.full(*block.shape) for block in blocks]))
    entries = np.concatenate([block.ravel() for block in blocks])
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, width))


def _groups(cells: list[_Cell]) -> list[_Group]:
    """Deal the check points out, about one to every four samples."""
    points = np.concatenate([cell.points for cell in cells])
    checks = np.concatenate([cell.check_points for cell in cells])
    weights = np.concatenate([cell.check_weights for cell in cells])
    interpolation = sparse.block_diag(
        [sparse.coo_array(cell.check_values) for cell in cells], "csr"
    )
    count = max(min(4 * len(checks) // len(points), len(checks)), 1)
    return [
        _Group(
            padded(np.vstack([points, checks[k::count]])),
            sparse.csr_array(interpolation[k::count]),
            weights[k::count],
        )
        for k in range(count)
    ]
