"""A reduced model as the matrices of E x′ = A x + B g, y = C x + D g, in a file."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import savemat

from dolfinx_slod.errors import SLODValueError, collective
from dolfinx_slod.files import FilePath, replacing
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.resources import require_memory


def export(projection: Projection, path: FilePath) -> None:
    """Rank 0 writes the file. Collective."""
    comm = projection.trial.space.problem.layout.comm
    target = Path(path)
    if target.suffix not in (".mat", ".npz"):
        raise SLODValueError(f"{target} has no known format. Let it end in .mat or .npz.")
    matrices = _matrices(projection)
    if target.suffix == ".npz":
        require_memory(comm, 32 * matrices["E"].shape[0] ** 2, "Export to .mat, which is sparse.")
    with collective(comm):
        if comm.rank == 0:
            with replacing(target) as draft:
                _write(draft, target.suffix, matrices)


def _write(path: Path, suffix: str, matrices: dict[str, Any]) -> None:
    with path.open("wb") as file:
        if suffix == ".mat":
            savemat(file, matrices)
        else:
            np.savez_compressed(
                file, **(matrices | {name: matrices[name].toarray() for name in "EA"})
            )


def _matrices(projection: Projection) -> dict[str, Any]:
    """Those of heat, or with a damping those of waves, for x and then a velocity."""
    dim = projection.dim
    mass, stiffness = (projection.matrices[name] for name in ("mass", "stiffness"))
    inputs = slice(None if projection.lifting[:, -1].any() else -1)
    lifting = projection.lifting[:, inputs]
    B = projection.state_space.inputs[:dim, inputs]
    C = projection.outputs[:, :dim]
    D = projection.outputs @ lifting
    if (damping := projection.matrices.get("damping")) is None:
        return {
            "E": sparse.csc_array(mass),
            "A": sparse.csc_array(-stiffness),
            "B": B,
            "C": C,
            "D": D,
        }

    # The velocity x′ + K g takes up the damping of the lifting, which would need g′.
    K = projection.inverse_mass(projection.extended["damping"][:dim] @ lifting)
    identity = sparse.eye_array(dim)
    return {
        "E": sparse.block_diag([identity, mass], "csc"),
        "A": sparse.block_array([[None, identity], [-stiffness, -damping]], format="csc"),
        "B": np.vstack([-K, B + damping @ K]),
        "C": np.hstack([C, 0 * C]),
        "D": D,
    }
