"""A reduced model as the matrices of E x′ = A x + B g, y = C x + D g, in a file."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import savemat

from dolfinx_slod.files import replacing
from dolfinx_slod.runtime.record import Record


def export(path: Path, record: Record, *, waves: bool) -> None:
    """A .mat file has sparse E and A, and a .npz file dense ones."""
    matrices = _matrices(record, waves)
    with replacing(path) as draft, draft.open("wb") as file:
        if path.suffix == ".mat":
            savemat(file, matrices)
        else:
            dense = {name: matrices[name].toarray() for name in "EA"}
            np.savez_compressed(file, **(matrices | dense))


def _matrices(record: Record, waves: bool) -> dict[str, Any]:
    """Those of heat, or those of waves, for x and then a velocity."""
    dim = record.dim
    mass, stiffness = (record.matrices[name] for name in ("mass", "stiffness"))
    inputs = slice(None if record.lifting[:, -1].any() else -1)
    B = record.loads[:dim, inputs]
    C = record.outputs[:, :dim]
    D = record.outputs @ record.lifting[:, inputs]
    if not waves:
        return {"E": mass.tocsc(), "A": -stiffness.tocsc(), "B": B, "C": C, "D": D}

    # The velocity x′ + K g takes up the damping of the lifting, which would need g′.
    damping = record.matrices.get("damping", sparse.csr_array((dim, dim)))
    drag = 0 * B if record.damping is None else record.of_lifting("damping")[:dim, inputs]
    K = record.inverse_mass(drag)
    identity = sparse.eye_array(dim)
    return {
        "E": sparse.block_diag([identity, mass], "csc"),
        "A": sparse.block_array([[None, identity], [-stiffness, -damping]], format="csc"),
        "B": np.vstack([-K, B + damping @ K]),
        "C": np.hstack([C, 0 * C]),
        "D": D,
    }
