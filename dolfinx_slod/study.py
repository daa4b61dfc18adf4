"""How fast patches localize: their Steklov modes, the decay of these, and σ."""

from collections.abc import Callable, Iterable

from mpi4py import MPI

import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_slod.analysis.ensemble import EnsembleStudy, study_ensemble
from dolfinx_slod.analysis.fits import Fit
from dolfinx_slod.analysis.one_patch import Request, study_patch
from dolfinx_slod.analysis.patch_study import PatchStudy
from dolfinx_slod.analysis.sigma_map import SigmaMap, measure_all
from dolfinx_slod.analysis.subject import checked_problem, degree_of
from dolfinx_slod.errors import SLODTypeError, collective, require_integer
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.partition.labels import Coarse
from dolfinx_slod.resources import blas_threads

__all__ = [
    "EnsembleStudy",
    "Fit",
    "PatchStudy",
    "SigmaMap",
    "analyze_ensemble",
    "analyze_patch",
    "map_sigma",
]


def analyze_patch(
    a: ufl.Form,
    *,
    bcs: Iterable[fem.DirichletBC] | None = (),
    coarse: Coarse,
    layers: int,
    point: npt.ArrayLike | None = None,
    sources: str = "constant",
    count: int | None = None,
    weighted: bool = False,
) -> PatchStudy:
    """Study the patches of 1 to `layers` layers around one coarse cell. Collective.

    They are the patches of a `SLODSpace`. Their Steklov boundary is the rim that they share with
    the rest of the mesh; on the domain's boundary they keep the conditions of the problem. One
    rank solves them, with dense matrices as large as the rim.

    Args:
        a: A real, symmetric and semidefinite bilinear form in 2D or 3D.
        bcs: Dirichlet conditions.
        coarse: The coarse cells, as for `SLODSpace`.
        layers: The layers ℓ of the largest patch, which must not be the whole mesh.
        point: Selects the coarse cell with the nearest centre. The default is the middle of
            the bounding box.
        sources: `"constant"`, `"linear"`, `"quadratic"` or `"cubic"`, as for `SLODSpace`.
        count: Find at most so many modes, which saves time on a large rim. The default is all.
        weighted: Weigh the rim by the coefficient: a(ψ, v) = λ (A ψ, v) there. This changes the
            modes, their eigenvalues and their interior norms, and nothing else.

    Raises:
        SLODError: For any other form, a problem that `SLODSpace` refuses, or a patch without a rim.

    Example:
        >>> study = slod.study.analyze_patch(a, bcs=bcs, coarse=(8, 8), layers=2)
        >>> bool(study.sigma[1] < study.sigma[0] / 100)
        True
    """
    fine = Discretization(a, bcs)
    request = Request.checked(
        fine.comm,
        coarse=coarse,
        layers=layers,
        point=point,
        sources=sources,
        count=count,
        weighted=weighted,
    )
    with blas_threads():
        return study_patch(fine, request)


def analyze_ensemble(
    a: ufl.Form,
    draw: Callable[[int], object],
    size: int,
    *,
    bcs: Iterable[fem.DirichletBC] | None = (),
    coarse: Coarse,
    layers: int,
    point: npt.ArrayLike | None = None,
    sources: str = "constant",
    count: int | None = None,
    weighted: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> EnsembleStudy:
    """Run `analyze_patch` for each of `size` coefficients. Collective on `comm`.

    Make the mesh on `MPI.COMM_SELF`, and the ranks share the samples. On a distributed mesh they
    go through all samples together, which is hardly faster than one rank.

    Args:
        a: The form. It is left with the coefficient that this rank drew last.
        draw: `draw(i)` sets the coefficient of `a` to sample i, in place. It must depend on i
            alone, so seed a generator with it.
        size: The number of samples.
        bcs: As for `analyze_patch`.
        coarse: Likewise.
        layers: Likewise.
        point: Likewise.
        sources: Likewise.
        count: Likewise.
        weighted: Likewise.
        comm: The ranks that take part.

    Raises:
        SLODError: On all ranks, if `analyze_patch` refuses a sample.

    Example:
        >>> (k,) = a.coefficients()
        >>> def draw(seed):
        ...     k.x.array[:] = np.random.default_rng(seed).uniform(0.01, 1, len(k.x.array))
        >>> slod.study.analyze_ensemble(a, draw, 3, bcs=bcs, coarse=(8, 8), layers=2).sigma.shape
        (3, 2)
    """
    fine = Discretization(a, bcs)
    request = Request.checked(
        comm,
        coarse=coarse,
        layers=layers,
        point=point,
        sources=sources,
        count=count,
        weighted=weighted,
    )
    with collective(comm):
        size = require_integer("size", size)
        if not callable(draw):
            raise SLODTypeError("`draw` must be a function that sets the coefficient of sample i.")
    with blas_threads():
        return study_ensemble(comm, fine, draw, size, request)


def map_sigma(
    a: ufl.Form,
    *,
    bcs: Iterable[fem.DirichletBC] | None = (),
    coarse: Coarse,
    layers: int,
    sources: str = "constant",
) -> SigmaMap:
    """The σ_T of `analyze_patch` for every coarse cell. The ranks share the patches. Collective.

    Args:
        a: As for `analyze_patch`.
        bcs: Dirichlet conditions.
        coarse: The coarse cells, as for `SLODSpace`.
        layers: The layers of each patch.
        sources: As for `analyze_patch`.

    Raises:
        SLODError: For a form that `analyze_patch` refuses.

    Example:
        >>> slod.study.map_sigma(a, bcs=bcs, coarse=(4, 4), layers=1).sigma.shape
        (16,)
    """
    fine = Discretization(a, bcs)
    with collective(fine.comm):
        layers = require_integer("layers", layers)
        degree = degree_of(sources)
    with blas_threads():
        return measure_all(checked_problem(fine, coarse, degree), layers)
