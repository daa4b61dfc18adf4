"""Read a space, and refuse it unless it is whole and was built for this very problem."""

from typing import Any

from dolfinx_slod.arrays import Ints
from dolfinx_slod.construct.options import Options
from dolfinx_slod.construct.pipeline import Built
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.fem.assembly import Assembler
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.elements import assemble_operator
from dolfinx_slod.fem.quadrature import element_masses
from dolfinx_slod.io.saved import format1, recipe, soundness
from dolfinx_slod.io.saved.format import (
    Attributes,
    FilePath,
    describe_element,
    describe_form,
    describe_mesh,
)
from dolfinx_slod.io.saved.opening import opened
from dolfinx_slod.io.saved.refusals import mismatch, reading
from dolfinx_slod.io.saved.stored import StoredCells, stored_labels, stored_originals
from dolfinx_slod.linalg.direct import SolverOptions
from dolfinx_slod.partition.labels import Labelling
from dolfinx_slod.patches.channels import Channels
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.coarse_system import CoarseSystem


def load(path: FilePath, fine: Discretization, solver: SolverOptions) -> Built:
    """The saved space, distributed like the mesh of `fine`. Collective."""
    with opened(fine.comm, path) as file:
        attributes, labels, originals = _header(path, file, fine)
        with reading(fine.comm, path):
            options = recipe.options_of(path, attributes, solver)
        labelling = recipe.labelling_of(attributes, fine.geometry, labels, originals)
        setting = _setting(fine, labelling, options)
        stored = _matching_cells(path, file, attributes, setting)
        if options.cut:
            with reading(fine.comm, path):
                channels = Channels(options.cut, stored.channels())
            setting = setting.with_sources(setting.sources.degree, channels)
        with reading(fine.comm, path):
            stored.require_sources(setting)
            blocks = stored.blocks()

    first_format = attributes["version"] == 1
    if first_format:
        setting = format1.with_whole_sources(setting)
        basis = soundness.sound_basis(path, setting, list(map(format1.in_order, blocks)))
    else:
        basis = Basis(setting.layout, blocks, setting.operator.dtype)
    system = CoarseSystem(basis, setting.floating.anchored, solver)
    gains = recipe.gains_of(attributes)
    built = Built.of(setting, options, system, stored.layers, gains, bool(attributes["met"]))
    return format1.ready_for_update(built) if first_format else built


def _header(path: FilePath, file: Any, fine: Discretization) -> tuple[Attributes, Ints, Ints]:
    """The attributes of format 2, each fine cell's label, and the user's number for each label."""
    with reading(fine.comm, path):
        attributes = dict(file.attrs)
        _require_same(path, "mesh", attributes, describe_mesh(fine))
        _require_same(path, "element", attributes, describe_element(fine))
        if attributes["version"] == 1:
            soundness.require_sound_tables(file)
        labels = stored_labels(path, file, fine.geometry)
        originals = stored_originals(file)
    if attributes["version"] == 1:
        attributes = format1.completed(attributes, fine.geometry, labels)
    return attributes, labels, originals


def _setting(fine: Discretization, labelling: Labelling, options: Options) -> Setting:
    """The problem on the stored cells. Unlike a build, this chooses and advises nothing."""
    assert options.degree is not None
    assembler = Assembler(fine)
    elements = assemble_operator(fine, assembler)
    masses = element_masses(fine)
    return Setting.gather(fine, assembler, elements, masses, labelling, options.degree)


def _matching_cells(
    path: FilePath, file: Any, attributes: Attributes, setting: Setting
) -> StoredCells:
    """The owned cells in the file, if they are for this problem.

    One comparison follows another on all ranks, so that the refusal names the first cause.
    """
    comm = setting.layout.comm
    with reading(comm, path):
        stored = StoredCells(path, file, setting)
        stored.require_geometry()
    with reading(comm, path):
        stored.require_conditions()
    with reading(comm, path):
        _require_same(path, "coefficient or form", attributes, describe_form(setting.operator))
        stored.require_coefficient()
    return stored


def _require_same(path: FilePath, what: str, stored: Attributes, present: Attributes) -> None:
    for key, value in present.items():
        if stored[key] != value:
            raise mismatch(path, what, f"it has {key} = {stored[key]}, not {value}")
