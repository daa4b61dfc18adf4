"""The kinds of load that further solves are measured on. No load of a series is like another."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

#: Loads in a series.
COUNT = 7
#: Loads in a block, and in a series of smooth ones.
BLOCK = 64


@dataclass
class Load:
    """An assembled load without lifting, its Dirichlet values, and a start for iterations."""

    vector: np.ndarray
    boundary: np.ndarray | float = 0.0
    start: np.ndarray | None = None


class Loads:
    """Makes the loads of a problem, the same in every process, and judges solutions."""

    def __init__(self, problem):
        self._problem = problem
        self._x = problem.V.tabulate_dof_coordinates()[:, : problem.dimension].T
        self._mass = fem.assemble_matrix(fem.form(problem.mass)).to_scipy().copy()
        self._matrix = fem.assemble_matrix(fem.form(problem.a)).to_scipy().copy()
        self._boundary_columns = self._matrix.tocsc()[:, problem.fixed]

    def series(self, kind):
        """The loads of a kind, which is the name of a method below."""
        make = getattr(self, kind.replace(" ", "_"))
        count = BLOCK if kind == "smooth" else COUNT
        return [make(k, np.random.default_rng(k)) for k in range(count)]

    def block(self):
        """Smooth loads, as columns with zeros at the Dirichlet dofs."""
        return np.array([self.lifted(load) for load in self.series("smooth")]).T

    def smooth(self, k, _):
        """A product of sines, with less than half a wave along each axis."""
        return Load(self._mass @ np.sin((1 + k / BLOCK) * self._x).prod(axis=0))

    def boundary_values(self, k, rng):
        """The source f = 1, with a plane wave on all of the boundary."""
        wave = np.sin(rng.uniform(1, 4, len(self._x)) @ self._x[:, self._problem.fixed] + k)
        return Load(self._mass @ np.ones(self._x.shape[1]), wave)

    def wells(self, _, rng):
        """Five point sources at new places."""
        vector = np.zeros(self._x.shape[1])
        for place in rng.uniform(0.05, 0.95, (5, len(self._x), 1)):
            vector[np.abs(self._x - place).sum(axis=0).argmin()] = rng.uniform(0.5, 1.5)
        return Load(vector)

    def oscillating(self, k, _):
        """sin(20πx) cos(20y), shifted."""
        x, y = self._x[:2]
        return Load(self._mass @ (np.sin(20 * np.pi * x + k) * np.cos(20 * y)))

    def rough(self, _, rng):
        """A source that is uniform in [-1, 1] on a grid of 128 values a side."""
        values = rng.uniform(-1, 1, [128] * len(self._x))
        return Load(self._mass @ values[tuple(np.minimum(128 * self._x, 127).astype(int))])

    def heat_steps(self, solve):
        """Implicit Euler steps from a bump, each with the state before as its start."""
        state = np.exp(-30 * ((self._x - 0.4) ** 2).sum(axis=0)) * np.sin(np.pi * self._x).prod(0)
        loads = []
        for _ in range(COUNT):
            loads.append(Load(self._mass @ state / self._problem.step, start=state))
            state = solve(self.lifted(loads[-1]))
        return loads

    def lifted(self, load):
        """The right-hand side for the matrix with the identity at the Dirichlet dofs."""
        vector = load.vector.copy()
        if np.any(load.boundary):
            vector -= self._boundary_columns @ load.boundary
        vector[self._problem.fixed] = load.boundary
        return vector

    def error(self, values, exact):
        """The relative error in energy."""
        gap = values - exact
        return float(np.sqrt(gap @ (self._matrix @ gap) / (exact @ (self._matrix @ exact))))
