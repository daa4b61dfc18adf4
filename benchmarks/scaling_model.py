"""Hold formulas for the work of a rank against counts on 1 to 8 ranks, and project them."""

import pickle
from collections import Counter

from mpi4py import MPI
from mpi4py.util import pkl5

from harness import Problem, dispatch, measure, print_table

import dolfinx_slod.patches.loop

BOXES, WIDTH, LAYERS = 32, 8, 2


def model(cells, ranks, width, layers, dimension=2):
    """Patches, bytes of basis, and bytes sent in the patch loop, for a rank with a cubic region."""
    own, sources = cells / ranks, (2 * layers + 1) ** dimension
    shared = (width + 1) ** dimension - (width - 1) ** dimension
    halo = min((own ** (1 / dimension) + 2 * layers) ** dimension, cells) - own
    return {
        "patches": own,
        "basis": 8 * own * sources * (width + 1) ** dimension,
        "sent": 8 * halo * shared * (shared + sources / 2),
    }


def count():
    """The same figures, counted: the most that any rank has."""
    patches, sent = dolfinx_slod.patches.loop, Counter()
    exchange, comm = patches.exchange, pkl5.Intracomm(MPI.COMM_WORLD)

    def counted(comm, outgoing, senders=None):
        sent.update({r: len(pickle.dumps(item)) for r, item in outgoing.items() if r != comm.rank})
        return exchange(comm, outgoing, senders)

    patches.exchange = counted
    space = Problem(BOXES * WIDTH).space((BOXES, BOXES), layers=LAYERS)
    own = {
        "patches": len(space.partition.owned),
        "basis": space._handle.solver.space.basis.nbytes,
        "sent": sent.total(),
        "peers": len(sent),
    }
    return {key: comm.allreduce(value, MPI.MAX) for key, value in own.items()}


def main():
    """Print the check and the projection."""
    rows = []
    for ranks in (1, 2, 4, 8):
        counted, expected = (
            measure(count, ranks=ranks, cores=ranks),
            model(BOXES**2, ranks, WIDTH, LAYERS),
        )
        pairs = [
            f"{counted[key] / unit:.4g} / {expected[key] / unit:.4g}"
            for key, unit in (("patches", 1), ("basis", 1e6), ("sent", 1e6))
        ]
        rows.append([ranks, *pairs, counted["peers"]])
    print_table(["ranks", "patches", "basis, MB", "sent, MB", "peers"], rows)

    print("\nProjection to 1e9 unknowns on 1,024 ranks, layers=2")
    rows = []
    for dimension, width in ((2, 16), (2, 32), (3, 8)):
        cells = 1e9 / width**dimension
        figures = model(cells, 1024, width, 2, dimension)
        sizes = [f"{figures[key] / 1e6:.0f}" for key in ("basis", "sent")]
        rows.append([f"{dimension}D", width, f"{cells:.1e}", f"{figures['patches']:.0f}", *sizes])
    print_table(["", "H/h", "coarse cells", "patches", "basis, MB", "sent, MB"], rows)


if __name__ == "__main__":
    dispatch(main, globals())
