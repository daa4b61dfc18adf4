"""What the library logs, as a user sees it."""

import logging
from contextlib import contextmanager


@contextmanager
def logged(caplog, problem):
    """Gives a function that counts, on every rank, the messages that start with some words."""

    def count(words):
        own = sum(record.getMessage().startswith(words) for record in caplog.records)
        return problem.mesh.comm.bcast(own)

    caplog.clear()
    with caplog.at_level(logging.DEBUG, logger="dolfinx_slod"):
        yield count
