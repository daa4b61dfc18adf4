"""Run a saved `ReducedModel` with NumPy and SciPy alone: without DOLFINx, PETSc, MPI or a compiler.

Example:
    >>> from dolfinx_slod.runtime import load
    >>> slod.ReducedModel(a, m, bcs=bcs, inputs=[L], outputs=[(0.5, 0.5)]).save("plate.npz")
    >>> print(f"{load('plate.npz').heat([0, 1], [1]).outputs[-1, 0].real:.3f}")
    0.074
"""

from dolfinx_slod.files import FilePath
from dolfinx_slod.runtime import archive
from dolfinx_slod.runtime.mesh import FineMesh
from dolfinx_slod.runtime.model import Model

__all__ = ["load"]


def load(path: FilePath) -> Model:
    """The model that `ReducedModel.save` wrote, on any number of ranks. Not collective.

    It has the methods of a `ReducedModel`, and gives the same outputs. It refuses what needs the
    mesh: an initial field, and the `function`, `evaluate` and `estimate_error` of a `Response`.

    Raises:
        SLODError: If the file is damaged, foreign, or of a later format.
    """
    return Model(archive.read(path), FineMesh())
