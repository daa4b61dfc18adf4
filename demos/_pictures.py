"""Pictures for the paper's demos. Call everything here on all ranks."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

#: The corners of the triangles that cover a cell, by its number of corners.
_TRIANGLES = {3: [[0, 1, 2]], 4: [[0, 1, 3], [0, 3, 2]]}


def panels(rows, columns, size=(4.0, 3.3)):
    """A figure that needs no display, and a flat array of its axes, each of `size` inches."""
    figure = Figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def draw(axes, field, title, *, domain=None, colorbar=True, **style):
    """Draw a field on a plane mesh, from its values at the corners of the cells.

    Args:
        axes: Where to draw.
        field: A Lagrange or DG0 Function, of which a vector-valued one shows its length; or an
            array with a value for each owned cell of `domain`.
        title: The heading.
        domain: The mesh, if `field` is an array.
        colorbar: Whether to add a colour bar.
        style: Passed to matplotlib's `tripcolor`, such as `cmap` and `norm`.
    """
    domain = field.function_space.mesh if domain is None else domain
    cells = domain.topology.index_map(2).size_local
    corners = len(basix.geometry(domain.basix_cell()))
    nodes = mesh.entities_to_geometry(domain, 2, np.arange(cells, dtype=np.int32))
    points = domain.geometry.x[nodes[:, :corners], :2]
    if isinstance(field, fem.Function):
        dofmap = field.function_space.dofmap
        nodal = field.x.array.real.reshape(-1, dofmap.bs)
        nodal = nodal[:, 0] if dofmap.bs == 1 else np.linalg.norm(nodal, axis=1)
        values = nodal[dofmap.list[:cells, :corners]]
    else:
        values = np.asarray(field)[:cells, None]
    pieces = domain.comm.gather((points, np.broadcast_to(values, (cells, corners))))
    if domain.comm.rank > 0:
        return

    points, values = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    triangles = np.arange(values.size).reshape(values.shape)[:, _TRIANGLES[corners]].reshape(-1, 3)
    x, y = points.reshape(-1, 2).T
    image = axes.tripcolor(x, y, values.ravel(), triangles=triangles, shading="gouraud", **style)
    axes.set(title=title, aspect="equal", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    if colorbar:
        axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))


def save(figure, path, dpi=120):
    """Write the figure on rank 0, which alone has all the data."""
    if MPI.COMM_WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=dpi, bbox_inches="tight")
        print(f"Wrote {path}", flush=True)
