"""The method itself, run on the problem of a study.

The best σ of a patch is only a necessary condition. The method must also choose sources that are
independent of their neighbours' (Hauck and Peterseim, Math. Comp. 92, 2023, assumption 5.2), and
at high contrast those are far from the best.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from dolfinx_slod.analysis.diagnostics import stability
from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.coarse.options import Options
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.construct.build import build_on
from dolfinx_slod.construct.probes import probe_strengths
from dolfinx_slod.construct.reference import fine_solutions, source_loads
from dolfinx_slod.errors import SLODError, SLODWarning, warn
from dolfinx_slod.solve.solver import Solver

#: The least error that can be measured where the fine solution is found by iteration.
_LEAST_ERROR = 1e-8


@dataclass(frozen=True)
class Trial:
    """How the method did with some number of layers. Its numbers are NaN if it was not run.

    Attributes:
        cell_errors: The energy norm of the error on each coarse cell, over that of the solution.
        stability: The lower Riesz bound of the sources over the upper one.
        attempt: Which of the method's bounds on the moments it took.
    """

    cell_errors: Floats
    stability: float = np.nan
    attempt: int = 0

    @property
    def error(self) -> float:
        """The relative error in energy."""
        return float(np.linalg.norm(self.cell_errors))


class Trials:
    """Runs the method for a load that the sources hold exactly. Every method is collective."""

    def __init__(self, problem: PartitionedProblem, *, wanted: bool) -> None:
        """If they are not `wanted`, every trial is empty."""
        self._problem = problem
        self._wanted = wanted
        self._exact: Scalars | None = None

    def __call__(self, layers: int) -> Trial:
        """Build a space, and measure it. A refusal leaves the rest of the study standing."""
        try:
            if self._wanted:
                return self._run(layers)
        except SLODError as refusal:
            warn(f"The study has no `error` or `stability` for {layers} layers. {refusal}")
        return Trial(np.full(self._problem.layout.coarse.count, np.nan))

    def _run(self, layers: int) -> Trial:
        problem = self._problem
        with warnings.catch_warnings(action="ignore", category=SLODWarning):  # Numbers say it.
            solver = build_on(problem, Options(layers, degree=problem.sources.degree), layers)
        space = solver.space
        return Trial(self._cell_errors(solver), stability(space), space.attempt)

    def _cell_errors(self, solver: Solver) -> Floats:
        problem = self._problem
        loads = source_loads(problem, probe_strengths(problem)[:, :1])
        if self._exact is None:
            self._exact = fine_solutions(solver, loads, _LEAST_ERROR)[:, 0]
        error = self._exact - solver.space.galerkin.project(loads[:, 0], exactly=True)
        return np.sqrt(self._energies(error) / self._energies(self._exact).sum())

    def _energies(self, values: Scalars) -> Floats:
        """The energy of a broken function on each coarse cell."""
        layout = self._problem.layout
        terms = (values * self._problem.operator.apply(values)).real
        energies = np.zeros(layout.coarse.count)
        energies[layout.coarse.owned] = [abs(terms[span].sum()) for span in layout.spans]
        return layout.comm.allreduce(energies)
