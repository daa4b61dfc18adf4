"""Checks of element matrices: what the coefficient does, and where."""

import numpy as np

from dolfinx_slod.arrays import Bools, Floats, describe_point
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem.rigid import rigid_modes

#: Asymmetry or negative eigenvalues below this share of an element matrix are rounding error.
_ROUNDING = 1e-10
#: Elements are checked in batches of about this many matrix entries, which stay in the cache.
_BATCH = 2**16


def check_elements(matrices: Floats, points: Floats, elements: np.ndarray) -> bool:
    """Refuse element matrices that are not finite, not symmetric, or negative.

    Negative means negative on a function with a gradient. A matrix that is negative on rigid
    motions alone comes from a reaction term, and the whole form may still be definite.

    Args:
        matrices: Shape (elements, n, n).
        points: Coordinates of the nodes.
        elements: The nodes of each element.

    Returns:
        Whether all matrices are positive semidefinite.
    """
    semidefinite = True
    step = max(1, _BATCH // matrices.shape[1] ** 2)
    for start in range(0, len(matrices), step):
        batch, nodes = matrices[start : start + step], elements[start : start + step]
        entries = batch.transpose(1, 2, 0).copy()
        sizes = np.abs(entries).max(axis=(0, 1))
        _refuse(
            ~np.isfinite(sizes),
            points,
            nodes,
            "The coefficient is NaN or infinite in the cell at {}. Correct its values there.",
        )
        entries /= np.where(sizes > 0, sizes, 1)
        _refuse(
            np.abs(entries - entries.transpose(1, 0, 2)).max(axis=(0, 1)) > _ROUNDING,
            points,
            nodes,
            "The form is not symmetric in the cell at {}. SLOD takes no convection terms, and a "
            "matrix-valued coefficient must be symmetric.",
        )
        if not _semidefinite(entries):
            semidefinite = False
            _refuse(
                _negative(entries.transpose(2, 0, 1), points[nodes]),
                points,
                nodes,
                "The coefficient is negative, or the form is indefinite, in the cell at {}. SLOD "
                "needs a positive definite form: correct the values or the signs there.",
            )
    return semidefinite


def _semidefinite(entries: Floats) -> bool:
    """Whether all matrices are; they run along the last axis. Diagonal dominance is a short cut."""
    if np.all(np.abs(entries).sum(axis=1) <= 2 * entries.diagonal().T + _ROUNDING):
        return True
    try:
        np.linalg.cholesky(entries.transpose(2, 0, 1) + _ROUNDING * np.eye(len(entries)))
    except np.linalg.LinAlgError:
        return False
    return True


def _negative(matrices: Floats, points: Floats) -> Bools:
    components = matrices.shape[1] // points.shape[1]
    rigid = np.linalg.qr(rigid_modes(points - points.mean(axis=1, keepdims=True), components))[0]
    flexible = np.eye(matrices.shape[1]) - rigid @ rigid.transpose(0, 2, 1)
    return np.linalg.eigvalsh(flexible @ matrices @ flexible)[:, 0] < -_ROUNDING


def _refuse(bad: Bools, points: Floats, nodes: np.ndarray, message: str) -> None:
    if bad.any():
        midpoint = points[nodes[np.argmax(bad)]].mean(axis=0)
        raise SLODValueError(message.format(describe_point(midpoint)))
