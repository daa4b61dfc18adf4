"""Read a space, and refuse it unless it is whole and was built for this very problem."""

from typing import Any

from dolfinx_slod.arrays import Ints
from dolfinx_slod.coarse.basis import Basis
from dolfinx_slod.coarse.galerkin import Galerkin
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.coarse.space import CoarseSpace
from dolfinx_slod.fem.assembled import AssembledProblem
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.files import FilePath
from dolfinx_slod.io.saved import format1, recipe
from dolfinx_slod.io.saved.format import Attributes, describe_form, describe_space
from dolfinx_slod.io.saved.opening import opened
from dolfinx_slod.io.saved.refusals import mismatch, reading
from dolfinx_slod.io.saved.stored import StoredCells, stored_labels, stored_originals
from dolfinx_slod.linalg.direct import SolverOptions
from dolfinx_slod.patches.block import Block
from dolfinx_slod.patches.channels import Channels
from dolfinx_slod.patches.sources import DEGREES


def load(path: FilePath, fine: Discretization, solver: SolverOptions) -> CoarseSpace:
    """The saved space, distributed like the mesh of `fine`. Collective."""
    with opened(fine.comm, path) as file:
        attributes, labels, originals = _header(path, file, fine)
        with reading(fine.comm, path):
            options = recipe.options_of(path, attributes, solver)
        labelling = recipe.labelling_of(attributes, fine.geometry, labels, originals)
        degree = DEGREES.index(attributes["sources"])
        assembled = AssembledProblem.of(fine, balance=bool(attributes.get("balanced", 0)))
        problem = PartitionedProblem.gather(assembled, labelling, degree)
        stored = _matching_cells(path, file, attributes, problem)
        if threshold := float(attributes.get("cut", 0)):
            with reading(fine.comm, path):
                channels = Channels(threshold, stored.channels())
            problem = problem.with_sources(problem.sources.degree, channels)
        with reading(fine.comm, path):
            stored.require_sources(problem)
            blocks = stored.blocks()

    first_format = attributes["version"] == 1
    if first_format:
        problem = format1.with_whole_sources(problem)
    blocks = list(map(format1.in_order if first_format else Block.compact, blocks))
    basis = Basis(problem.layout, blocks, problem.operator.dtype)
    galerkin = Galerkin.of(basis, problem.null_space.regularized, solver)
    effectivity = recipe.effectivity_of(attributes, problem)
    met = bool(attributes["met"])
    space = CoarseSpace(problem, options, galerkin, stored.layers, met=met, effectivity=effectivity)
    return format1.ready_for_update(space) if first_format else space


def _header(path: FilePath, file: Any, fine: Discretization) -> tuple[Attributes, Ints, Ints]:
    """The attributes of format 2, each fine cell's label, and the user's number for each label."""
    with reading(fine.comm, path):
        attributes = dict(file.attrs)
        for what, present in describe_space(fine).items():
            _require_same(path, what, {"joined": ""} | attributes, present)
        labels = stored_labels(path, file, fine.geometry)
        originals = stored_originals(file)
    if attributes["version"] == 1:
        attributes = format1.completed(attributes, fine.geometry, labels)
    return attributes, labels, originals


def _matching_cells(
    path: FilePath, file: Any, attributes: Attributes, problem: PartitionedProblem
) -> StoredCells:
    """The owned cells in the file, if they are for this problem.

    One comparison follows another on all ranks, so that the refusal names the first cause.
    """
    comm = problem.layout.comm
    with reading(comm, path):
        stored = StoredCells(path, file, problem)
        stored.require_geometry()
    with reading(comm, path):
        stored.require_conditions()
    with reading(comm, path):
        _require_same(path, "coefficient or form", attributes, describe_form(problem.operator))
        stored.require_coefficient()
    return stored


def _require_same(path: FilePath, what: str, stored: Attributes, present: Attributes) -> None:
    for key, value in present.items():
        if stored[key] != value:
            raise mismatch(path, what, f"it has {key} = {stored[key]}, not {value}")
