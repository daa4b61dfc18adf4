"""Eigenpairs and ground states."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import SLODValueError, collective, require_integer, require_tolerance
from dolfinx_slod.fem import forms
from dolfinx_slod.fem.assembly import Assembler
from dolfinx_slod.fem.discretization import Discretization, FormOptions
from dolfinx_slod.fem.eigenfunctions import Eigenfunctions
from dolfinx_slod.fem.forms import Condition
from dolfinx_slod.partition.labels import Coarse
from dolfinx_slod.reduced import terms
from dolfinx_slod.reduced.eigen import Pencil, functions_for, lowest_pairs
from dolfinx_slod.reduced.ground_state import GroundState
from dolfinx_slod.reduced.shift import definite_shift
from dolfinx_slod.resources import blas_threads, require_memory
from dolfinx_slod.space import SLODSpace
from dolfinx_slod.space_request import SpaceRequest

#: A ground state gets a space that would do for so many pairs, to resolve its potential.
_GROUND_STATE_PAIRS = 60


def eigenpairs(
    a: ufl.Form,
    m: ufl.Form,
    count: int,
    *,
    bcs: Iterable[Condition] | None = (),
    rtol: float = 1e-4,
    reaction: Callable[[Scalars], npt.ArrayLike] | None = None,
    space: SLODSpace | None = None,
    coarse: Coarse = None,
    sources: str | None = None,
    layers: int | None = None,
    tol: float | None = None,
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
    entity_maps: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> tuple[Floats, Sequence[fem.Function]]:
    """The lowest eigenpairs of a(u, v) = λ m(u, v), each within `rtol` of the fine mesh's.

    They are found in a coarse space, checked on the fine mesh, and improved there as far as need
    be (Målqvist and Peterseim, Numer. Math. 130, 2015). Under MPI, call this on all ranks.

    Args:
        a: A symmetric or Hermitian form. It may have a potential of either sign, or rigid modes.
        m: A positive definite form.
        count: How many pairs.
        bcs: Dirichlet conditions, and perhaps a `PeriodicBC`. Their values are not used.
        rtol: The relative error of each value. One that is nearer to zero than a millionth of the
            largest, as that of a rigid mode is, is held to `rtol` times that millionth.
        reaction: A function g of an array of values. With a `count` of 1 it adds ∫ g(u) v dx on
            the left, and the result is the ground state, as of the Gross–Pitaevskii equation.
        space: See `ReducedModel`, as for the rest. What is left out is chosen to suit `count`.
        coarse: The coarse cells.
        sources: Their sources.
        layers: The oversampling.
        tol: The localization error to reach.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to the C compiler.
        entity_maps: For coefficients that live on other meshes.
        progress: Whether the build shows a progress bar.

    Returns:
        The eigenvalues in ascending order, each as often as its multiplicity, and a sequence of
        the eigenfunctions, with m(u, u) = 1. It makes a new Function at each access: index it on
        all ranks together.

    Raises:
        SLODError: For forms that are not of that kind, and if `rtol` cannot be reached.

    Example:
        >>> values, functions = slod.eigenpairs(a, m, 3, bcs=bcs)
        >>> np.round(values / np.pi**2, 1)
        array([2., 5., 5.])
    """
    compiler = FormOptions(form_compiler_options, jit_options, entity_maps)
    request = SpaceRequest(a, bcs, space, coarse, sources, layers, tol, compiler, progress)
    fine = request.fine
    with collective(fine.comm):
        count, rtol = require_integer("count", count), require_tolerance("rtol", rtol)
    assembler = Assembler(fine)
    masses = terms.checked_masses(fine, assembler, m)
    matrices = terms.checked_matrices(fine, assembler, a, "a")
    _require_pairs(fine, count, reaction, np.iscomplexobj(matrices))
    shift = definite_shift(fine.comm, matrices, masses)
    shift = shift if space is None else max(shift, 0.0)
    del matrices

    shifted = Discretization(forms.shifted(a, m, shift), fine.bcs, fine.options) if shift else None
    _, solver = request.granted(
        functions_for(_GROUND_STATE_PAIRS if reaction else count, rtol), shifted
    )
    with blas_threads():
        pencil = Pencil(solver, terms.Term.mass(solver.space, masses))
        if reaction is not None:
            value, state = GroundState(pencil, reaction).solve(rtol, shift)
            return np.array([value - shift]), Eigenfunctions(
                fine, lambda _: state, range(1), "ground_state"
            )
        pairs = lowest_pairs(pencil, count, rtol, shift)
    return pairs.values[:count] - shift, Eigenfunctions(fine, pairs.function, range(count), "mode")


def _require_pairs(fine: Discretization, count: int, reaction: Any, is_complex: bool) -> None:
    if len(set(fine.comm.allgather(count))) > 1:
        raise SLODValueError("`count` must be the same on all ranks.")
    if count > (free := fine.comm.allreduce(fine.dof_count - len(fine.fixed))):
        raise SLODValueError(
            f"There are only {free} eigenpairs, one for each free dof. Lower `count`."
        )
    if reaction is not None and (count > 1 or fine.components > 1 or is_complex):
        raise SLODValueError(
            "With `reaction` there is a ground state alone, of a real, scalar form. Pass a "
            "`count` of 1."
        )
    require_memory(fine.comm, 40 * functions_for(count, 1.0)[0] ** 2, "Ask for fewer pairs.")
