"""The functions that an elliptic form may leave without energy."""

from itertools import combinations

import numpy as np

from dolfinx_slod.arrays import Floats


def rigid_modes(points: Floats, components: int) -> Floats:
    """Constants, and for vector fields rotations, at points of shape (..., nodes, dimension).

    Returns:
        Values of shape (..., dofs, modes). The first `components` modes are the constants.
    """
    planes = list(combinations(range(components), 2)) if components == points.shape[-1] else []
    modes = np.zeros((*points.shape[:-1], components, components + len(planes)))
    modes[..., :components] = np.eye(components)
    for k, (i, j) in enumerate(planes, start=components):
        modes[..., i, k], modes[..., j, k] = -points[..., j], points[..., i]
    return modes.reshape(*points.shape[:-2], points.shape[-2] * components, modes.shape[-1])
