"""Seeded damage to saved spaces, and what a load makes of it."""

from pathlib import Path

import numpy as np
from problems import box, diffusion

import dolfinx_slod as slod

SAMPLES = {n: Path(__file__).parents[1] / "data" / f"format{n}.h5" for n in (1, 2)}
KINDS = ("flipped bit", "zeroed run", "cut")


def sample_problem():
    """The problem of both samples."""
    return diffusion(box(12), 1.0 + np.arange(36).reshape(6, 6) % 7)


def damaged(data, seed):
    """The kind of damage that this seed stands for, and the bytes with it."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    place = int(rng.integers(len(data)))
    result = bytearray(data)
    if kind == "flipped bit":
        result[place] ^= 1 << int(rng.integers(8))
    elif kind == "zeroed run":
        end = min(place + int(2 ** rng.uniform(0, 14)), len(data))
        result[place:end] = bytes(end - place)
    else:
        del result[place:]
    return kind, bytes(result)


def solution(path, problem):
    return slod.SLODSpace.load(path, problem.a, bcs=problem.bcs).solve(problem.L).x.array


def outcome(path, problem, expected):
    """One of "refused", "same" and "wrong". An error that is no refusal of the load is raised."""
    try:
        space = slod.SLODSpace.load(path, problem.a, bcs=problem.bcs)
    except slod.SLODError:
        return "refused"
    return "same" if np.array_equal(space.solve(problem.L).x.array, expected) else "wrong"
