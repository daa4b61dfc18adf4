"""The problems of `reduced.py`. Each gives the arguments of a model, and those of one run."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import numpy as np
import ufl
from everyday import darcy
from harness import Problem
from problems import DATA
from stepping import FineModel, peak_errors, superlu

__all__ = ["CASES", "FineModel", "moving_source", "peak_errors", "superlu"]


def circling(width):
    """A Gaussian that goes once around the middle in each unit of time."""

    def source(x, t):
        centre = 0.5 + 0.25 * np.array([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
        squares = (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2
        return np.exp(-(squares + (x[2] - 0.5) ** 2 * x[2].any()) / (2 * width**2))

    return source


def moving_source(n=512, cell="quadrilateral", width=0.05, steps=600):
    """The paper's coefficient, heated by a source that circles."""
    problem = Problem(n, cell)
    points = np.random.default_rng(1).uniform(0.15, 0.85, (5, problem.dimension))
    model = {"a": problem.a, "m": problem.mass, "bcs": problem.bcs, "outputs": list(points)}
    return model, "heat", {"times": np.linspace(0, 1, steps + 1), "source": circling(width)}


def moving_source_3d(n=64):
    """The same in a cube."""
    return moving_source(n, "hexahedron", 0.1, 200)


def ricker(n=128, end=1.2):
    """A point source of frequency 3 in the paper's coefficient, until all receivers hear it."""
    problem = Problem(n)
    receivers = [(0.2, 0.3), (0.8, 0.55), (0.45, 0.85), (0.65, 0.15), (0.3, 0.6)]
    model = {"a": problem.a, "m": problem.mass, "bcs": problem.bcs, "inputs": [(0.52, 0.47)]}
    times = np.linspace(0, end, round(500 * end) + 1)
    phase = (3 * np.pi * (times[:, None] - 0.4)) ** 2
    run = {"times": times, "amplitudes": (1 - 2 * phase) * np.exp(-phase)}
    return model | {"outputs": receivers}, "wave", run


def reservoir(values, spacing, vertical=None, switching=False, steps=500):
    """Five wells and a moving head on one side, over the time that pressure takes to cross."""
    problem = darcy(values, spacing, axis=1, vertical=vertical)
    sides = np.multiply(values.shape[::-1], spacing)
    rng = np.random.default_rng(2)
    wells, sensors = rng.uniform(0.1, 0.9, (2, 5, len(sides))) * sides
    typical = np.exp(np.log(values).mean())
    times = np.linspace(0, 1, steps + 1)
    rates = np.sin(np.outer(times, rng.uniform(5, 30, 5)))
    rates = np.sign(rates) if switching else rates
    thickness = np.prod(sides[2:])
    model = {
        "a": problem.a,
        "m": float(typical / sides[1] ** 2) * ufl.inner(*problem.arguments) * ufl.dx,
        "bcs": problem.bcs,
        "inputs": [*wells, problem.bcs[0]],
        "outputs": list(sensors),
    }
    amplitudes = np.column_stack([0.3 * typical * thickness * rates, np.sin(9 * times)])
    return model, "heat", {"times": times, "amplitudes": amplitudes}


def spe10_layer(switching=False, layer=84):
    """A layer of SPE10, with each cell cut into 4 x 2."""
    values = np.load(DATA / "spe10_model2.npz")["kx"][layer].astype(float)
    return reservoir(values.repeat(2, axis=0).repeat(4, axis=1), (5, 5), switching=switching)


def spe10_block(part=np.s_[50:70, :110, :60], steps=200):
    """A block of the channelled layers of SPE10."""
    data = np.load(DATA / "spe10_model2.npz")
    return reservoir(data["kx"][part], (20, 10, 2), data["kz"][part], steps=steps)


CASES = {
    "source": moving_source,
    "wells": spe10_layer,
    "switching": lambda: spe10_layer(switching=True),
    "ricker": ricker,
    "source3d": moving_source_3d,
    "block": spe10_block,
}
