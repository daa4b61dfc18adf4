"""The checks that stand in for a digest in format 1.

Its checksums cover neither HDF5's metadata nor a chunk that has become all zeros. Such damage
shows in numbers that no basis can have.
"""

from typing import Any

import numpy as np

from dolfinx_slod.arrays import joined
from dolfinx_slod.coarse.basis import Basis
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.io.saved.format import FilePath
from dolfinx_slod.io.saved.hdf5 import load_h5py
from dolfinx_slod.io.saved.refusals import DamageError, reading
from dolfinx_slod.patches.block import Block, split_keys

_METHODS = ("slod", "slod-grouped", "lod", "lod-stabilized")
#: A smaller `tol` is a zero with a flipped bit.
_LEAST_TOL = 1e-100
#: The equations of a basis hold to this share of their terms. Rounding leaves far less.
_SATISFIED = 1e-8


def require_sound_tables(file: Any) -> None:
    """Refuse attributes that were never written, and datasets that do not fit together."""
    tol = float(file.attrs["tol"])
    if file.attrs["method"] not in _METHODS or not (tol == 0 or _LEAST_TOL < tol < 1):
        raise DamageError("its `method` or its `tol` is impossible")

    labels = file["cells/label"][:]
    elements = file["cells/elements"][:]
    dofs = file["cells/dofs"][:]
    functions = file["cells/functions"][:]
    components = file.attrs["components"]
    expected = {
        "cells/label": ("<i8", len(labels)),
        "cells/layers": ("<i8", len(labels)),
        "cells/elements": ("<i8", len(labels)),
        "cells/dofs": ("<i8", len(labels)),
        "cells/functions": ("<i8", len(labels)),
        "elements/name": ("<i8", elements.sum()),
        "nodes/point": ("<f8", dofs.sum() // components * file.attrs["dimension"]),
        "dofs/fixed": ("u1", dofs.sum()),
        "dofs/fingerprint": ("<f8", dofs.sum()),
        "functions/key": ("<i8", functions.sum()),
        "functions/source": ("<f8", functions.sum() * components),
        "functions/value": ("<f8", functions @ dofs),
    }
    for name, (dtype, size) in expected.items():
        # Several of HDF5's types read as the same one of NumPy's, with other values.
        stored_type = load_h5py().h5t.py_create(np.dtype(dtype))
        if file[name].id.get_type() != stored_type or file[name].shape != (size,):
            raise DamageError(f"{name} has the wrong type or length")

    numbered = np.array_equal(np.sort(labels), np.arange(len(labels)))
    if not numbered or file["cells/layers"][:].min() < 1 or elements.min() < 1:
        raise DamageError("its table of coarse cells is impossible")


def sound_basis(path: FilePath, problem: PartitionedProblem, blocks: list[Block]) -> Basis:
    """The basis that has these blocks, unless they are damaged. Collective."""
    layout = problem.layout
    with reading(layout.comm, path):
        _require_sound_keys(blocks, layout.coarse.count)
    # A function reaches its own cell, or `Basis` could not number it.
    own = [
        block.keys[split_keys(block.keys)[0] == label]
        for label, block in zip(layout.coarse.owned, blocks, strict=True)
    ]
    known = joined(layout.comm.allgather(joined(own)))
    with reading(layout.comm, path):
        if not np.isin(joined(block.keys for block in blocks), known).all():
            raise DamageError("some of its basis functions have no centre")
    basis = Basis(layout, blocks, problem.operator.dtype)
    _require_sound_functions(path, problem, basis)
    return basis


def _require_sound_keys(blocks: list[Block], cells: int) -> None:
    """Refuse names of functions that repeat, or that belong to none of so many cells."""
    for block in blocks:
        labels = split_keys(block.keys)[0]
        repeated = len(np.unique(block.keys)) < len(block.keys)
        if repeated or np.any((labels < 0) | (labels >= cells)):
            raise DamageError("the names of its basis functions are impossible")


def _require_sound_functions(path: FilePath, problem: PartitionedProblem, basis: Basis) -> None:
    """Refuse functions that vanish, that jump, or that do not answer their sources. Collective.

    A random combination φ of them stands for all. With g for its source, it has one value at each
    shared dof, is zero at the Dirichlet dofs, and satisfies Aφ = g inside each coarse cell.
    """
    layout = problem.layout
    operator = problem.null_space.regularized
    with np.errstate(all="ignore"):
        sizes = basis.sum_over_cells([np.abs(block.values).sum(axis=0) for block in basis.blocks])
        weights = basis.noise(1)[:, 0] / np.where(sizes > 0, sizes, 1)
        values = basis.prolong(weights)
        margin = _SATISFIED * max(layout.comm.allgather(np.abs(values).max(initial=0)))
        jumps = values - layout.from_dofs.totals(layout.shares * values)

        strengths = basis.strengths_of(weights)
        residual = operator @ values - problem.sources.load(strengths)
        inner = layout.sharing == 1
        satisfied = np.abs(residual[inner]) <= margin * operator.diagonal[inner]

    with reading(layout.comm, path):
        if not np.all(np.isfinite(sizes) & (sizes > 0)):
            raise DamageError("some of its basis functions are zero or not finite")
        if not np.all(np.abs(jumps) <= margin):
            raise DamageError("its basis functions jump between coarse cells")
        if not (np.all(satisfied) and np.all(np.isfinite(strengths))):
            raise DamageError("its basis functions do not answer their sources")
