"""The LOD of the paper's section 6: one moment is 1 in the centre, and all the others are 0."""

from dolfinx_slod.arrays import Ints, Scalars
from dolfinx_slod.methods.job import PatchSpec, Plan, responding
from dolfinx_slod.methods.moments import Moments
from dolfinx_slod.patches.responses import Responses


def plan(spec: PatchSpec) -> Plan:
    """One function for each source."""

    def rule(responses: Responses) -> tuple[Ints, Scalars]:
        moments = Moments(responses, spec.degree)
        return moments.centre, moments.starts

    return Plan(responding(rule), spec.layers)
