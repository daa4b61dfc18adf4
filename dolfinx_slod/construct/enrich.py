"""More sources on every cell: the remedy of `tol` where most patches fall short."""

from collections.abc import Iterator

from dolfinx_slod.construct.choice import CUTS
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.patches.channels import Channels
from dolfinx_slod.patches.sources import DEGREES

#: No sources are added that would leave fewer dofs than this for each.
_DOFS_PER_SOURCE = 20
#: A step that adds less than this share is not worth a round.
_WORTH_A_ROUND = 0.1


def with_more_sources(setting: Setting) -> Setting | None:
    """The next cut if there are channels, or else the next degree; if there is room. Collective."""
    comm = setting.layout.comm
    sources = setting.sources
    present = comm.allreduce(len(sources))
    steps: Iterator[tuple[int, Channels | None]]
    if sources.channels:
        cuts = (cut for cut in CUTS if cut > sources.cut)
        steps = ((sources.degree, Channels.find(setting.operator, cut)) for cut in cuts)
    else:
        steps = ((degree, None) for degree in range(sources.degree + 1, len(DEGREES)))
    for degree, channels in steps:
        richer = setting.with_sources(degree, channels)
        count = comm.allreduce(len(richer.sources))
        if count * _DOFS_PER_SOURCE > setting.fine.total_dofs:
            break
        if count > (1 + _WORTH_A_ROUND) * present:
            return richer
    return None
