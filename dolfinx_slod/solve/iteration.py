"""Iteration on the fine problem, stopped by a bound on the error.

One iteration serves `rtol`, `tol`, `estimate_error` and the check of solutions. With M for the
two-level preconditioner, r for the residual and z = M⁻¹r, the error is e = (M⁻¹A)⁻¹ z. If λ is
the least eigenvalue of M⁻¹A, then in energy ‖e‖² ≤ r·z / λ. In any other norm, z / λ stands in.

That λ falls with contrast, anisotropy, bending and incompressibility, and a load may hardly
excite its mode. So it is measured once, on a random load that excites all modes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import SLODError
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.krylov import Run, run_krylov
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.calibration import Calibration
from dolfinx_slod.solve.coarse_system import CoarseSystem, singular_problem
from dolfinx_slod.solve.gauge import Gauge, ratios
from dolfinx_slod.solve.history import Direction, History
from dolfinx_slod.solve.matrices import fine_matrix
from dolfinx_slod.solve.preconditioner import Smoother

#: Given a guess of the solution, the error allowed in its norm and in its values.
type Goal = Callable[[Scalars], Floats]

#: Each mode has a weight of about 1 in the random load. Below this residual none can hide.
_PROBE_TARGET = 0.02
#: A random load of size 1 with a larger solution than this shows a singular problem.
_SINGULAR = 3e12
#: If the smoother makes more than this of it, a subdomain is near a resonance.
_RESONANT = 1e6
#: GMRES has stalled if so many steps do not halve the residual of that load.
_STALL_STEPS = 400
#: If it stalls at a solution of this size, a poor space is not the cause.
_SINGULAR_IF_STALLED = 1e9
#: The Krylov method sees λ from above, so it is taken to be this many times smaller.
_SAFETY = 2.0
#: A round aims this far below what is allowed, so that one is usually enough.
_AIM = 0.5
#: Steps after which another smoother gets a try, if there is one.
_PATIENCE = 80
_MOST_STEPS = 5000
_MOST_ROUNDS = 12
#: Levels of incomplete factorization by dimension, for scalar problems of lowest order. There
#: it sets up faster than exact subdomain solves and needs fewer steps; on elasticity it fails.
_FILL = {1: 1, 2: 3, 3: 1}
#: By dimension, the share of a coarse cell's width by which exact subdomains reach beyond it.
_OVERLAP = {1: 0.1, 2: 0.15, 3: 0.1}


class NotReachedError(SLODError):
    """The iteration has ended short of its tolerance."""


@dataclass(frozen=True)
class Outcome:
    """The end of an iteration.

    Attributes:
        solution: On the owned dofs.
        errors: Estimates from above of its error, in the norm and in the values.
        steps: The number of Krylov steps.
        reached: Whether the goal was.
        stalled: Whether rounding errors stopped it. If neither, it ran out of steps.
    """

    solution: Scalars
    errors: Floats
    steps: int
    reached: bool = True
    stalled: bool = False


class FineIteration:
    """Solves on the owned dofs, with zero values at those that are held. Collective.

    Attributes:
        weakest: The λ above.
    """

    def __init__(
        self,
        operator: BrokenOperator,
        system: CoarseSystem,
        gauge: Gauge,
        inherited: Calibration | None = None,
    ) -> None:
        """Assemble the fine matrix. Choose a smoother and measure λ, unless both are inherited."""
        self._layout = operator.layout
        self._definite = operator.traits.definite
        self._system = system
        self._gauge = gauge
        self._matrix = petsc.Operator(fine_matrix(operator), operator.dtype)
        self._inverse_diagonal = 1 / np.where(gauge.diagonal > 0, gauge.diagonal, np.inf)
        self._token = object()  # Stands for this iteration, without keeping it alive.

        self._scale = 1.0 if inherited is None else inherited.most
        if inherited is None:
            run = self._choose_smoother()
            inherited = Calibration(operator, self._smoother, min(run.least, 1.0) / _SAFETY)
        self._first = inherited
        self._smoother: PETSc.PC = inherited.smoother
        self.weakest = inherited.weakest * inherited.least / inherited.most

    @property
    def calibration(self) -> Calibration:
        """The smoother, with all that the solves have shown of λ. Not collective."""
        first = self._first
        return replace(first, weakest=self.weakest * first.most / first.least)

    def solve(
        self, load: Scalars, goal: Goal, start: Scalars | None = None, most: int | None = None
    ) -> Outcome:
        """The coarse solution, improved until the `goal` is met, or `most` steps pass.

        If there is a `start`, the coarse solve corrects that.
        """
        if start is None:
            return self._improved(self._coarse(load), load, goal, most)
        return self._improved(start + self._coarse(load - self._matrix(start)), load, goal, most)

    def solve_next(self, history: History, load: Scalars, goal: Goal, most: int | None) -> Outcome:
        """The same, from the best start that a `history` gives. The solution joins that."""
        history.adapt(self._token, self._direction)
        coarse = self._coarse(load)
        residual = load - self._matrix(coarse)
        weights = None if self._definite else self._inverse_diagonal
        outcome = self._improved(coarse + history.correction(residual, weights), load, goal, most)
        if outcome.steps and (outcome.reached or outcome.stalled):
            history.add(outcome.solution, self._direction(outcome.solution - coarse))
        return outcome

    def _direction(self, values: Scalars) -> Direction:
        """What is left of a function without its part in the space."""
        values = values - self._coarse(self._matrix(values))
        return Direction(values, self._matrix(values))

    def _improved(self, solution: Scalars, load: Scalars, goal: Goal, most: int | None) -> Outcome:
        """Improve, in rounds, a solution whose residual is orthogonal to the space.

        Each round starts from the true residual. What it adds is the error of the round before,
        which shows where rounding errors keep the bound from falling.
        """
        most = most or _MOST_STEPS
        steps = 0
        last_changes = np.full(2, np.inf)
        for attempt in range(_MOST_ROUNDS):
            residual = load - self._matrix(solution)
            smoothed = self._precondition(residual)
            size, bounds = self._bounds(residual, smoothed)
            allowed = goal(solution + smoothed)
            excess = float(ratios(bounds, allowed).max())
            if excess <= 1:
                return Outcome(solution, bounds, steps)
            if steps >= most or not np.isfinite(size):
                break

            # CG measures energy, which penalty terms may fill. So it must watch the values too.
            target = _AIM * (
                allowed[0] * np.sqrt(self.weakest) if self._definite else size / excess
            )
            largest = _AIM * allowed[1] * self.weakest if self._definite else np.inf
            first = None if attempt else smoothed
            run = self._run(residual, target, most - steps, first=first, largest=largest)
            solution += run.solution
            steps += run.steps
            changes = self._gauge.error(run.solution)
            underestimate = max(1.0, ratios(changes, bounds)[0])
            self.weakest = min(self.weakest / underestimate, run.least / _SAFETY)
            change = float(ratios(changes, allowed).max())
            if attempt and run.converged and change <= 1:
                return Outcome(solution, np.maximum(changes, _AIM * allowed), steps)
            last_change = ratios(last_changes, allowed).max()  # What is allowed may have shrunk.
            if attempt > 1 and steps < most and change > last_change / 2:
                return Outcome(solution, changes, steps, reached=False, stalled=True)
            last_changes = changes
        return Outcome(solution, bounds, steps, reached=False)

    def _choose_smoother(self) -> Run:
        """Take the first that solves the random load quickly, or else the one that does best."""
        smoothers = self._smoothers()
        if not self._definite:
            self._smoother = self._clear_of_resonance(smoothers[0])
            return self._solve_or_refuse(self._random_load(), _MOST_STEPS)
        trials = []
        for smoother in smoothers:
            self._smoother = self._set_up(smoother)
            run = self._probe(_PATIENCE if len(smoothers) > 1 else _MOST_STEPS)
            if run.converged or len(smoothers) == 1:
                return run
            trials.append((run.reduction if run.steps == _PATIENCE else np.inf, self._smoother))
        self._smoother = min(trials, key=lambda trial: trial[0])[1]
        return self._probe(_MOST_STEPS)

    def _smoothers(self) -> list[Smoother]:
        """The smoothers to try, the cheapest first."""
        layout = self._layout
        d = layout.dimension
        width = (layout.comm.allreduce(layout.node_count) / layout.coarse.count) ** (1 / d)
        exact = Smoother(overlap=max(1, round(_OVERLAP[d] * width / layout.degree)))
        simple = self._definite and layout.components == 1 and layout.degree == 1
        return [Smoother(fill=_FILL[d]), exact] if simple else [exact]

    def _set_up(self, smoother: Smoother) -> PETSc.PC:
        pc = PETSc.PC().create(self._layout.comm)
        pc.setOperators(self._matrix.matrix)
        pc.setType(PETSc.PC.Type.ASM)
        smoother.configure(pc, self._layout, definite=self._definite)
        pc.setUp()
        pc.setUpOnBlocks()
        return pc

    def _clear_of_resonance(self, smoother: Smoother) -> PETSc.PC:
        """Set it up, or with a layer more if a subdomain resonates and would amplify rounding."""
        load = self._random_load()

        def gain(pc: PETSc.PC) -> float:
            return self._gauge.largest(self._matrix.through(pc.apply, load))

        first = self._set_up(smoother)
        first_gain = gain(first)
        if first_gain < _RESONANT:
            return first
        wider = self._set_up(replace(smoother, overlap=smoother.overlap + 1))
        return first if first_gain < gain(wider) else wider

    def _random_load(self) -> Scalars:
        """A load in which every mode of the preconditioned matrix has its share."""
        diagonal = self._gauge.diagonal
        scale = np.sqrt(diagonal) if self._definite else diagonal
        load = scale * np.random.default_rng(self._layout.comm.rank).standard_normal(len(scale))
        return load.astype(self._matrix.dtype)

    def _probe(self, most: int) -> Run:
        """Solve for the random load by CG."""
        return self._run(self._random_load(), _PROBE_TARGET, most)

    def _solve_or_refuse(self, load: Scalars, most: int) -> Run:
        """Solve for the random load by GMRES. A singular problem has no solution for it.

        Near a resonance, rounding errors end a run early. So the true residual decides.
        """
        comm = self._layout.comm
        total = Run(0 * load, 0, converged=True, least=1.0, reduction=0.0)
        residual = load
        last_size = np.inf
        while total.steps < most:
            run = self._run(residual, _PROBE_TARGET, _STALL_STEPS)
            solution = total.solution + run.solution
            least = min(total.least, run.least)
            total = replace(total, solution=solution, steps=total.steps + run.steps, least=least)
            if not self._gauge.largest(solution) < _SINGULAR:
                raise singular_problem()
            residual = load - self._matrix(solution)
            size = np.sqrt(comm.allreduce(np.sum(np.abs(residual * self._inverse_diagonal) ** 2)))
            if run.converged or size <= _PROBE_TARGET:
                return total
            if not size < last_size / 2:
                break
            last_size = size
        if self._gauge.largest(total.solution) > _SINGULAR_IF_STALLED:
            raise singular_problem()
        raise NotReachedError(
            "The iteration stalls. Either the problem is singular, as on a resonance of the whole "
            "domain, or the space is far too small for it: use more coarse cells, or "
            "sources='quadratic'."
        )

    def _run(
        self,
        residual: Scalars,
        target: float,
        most: int,
        *,
        first: Scalars | None = None,
        largest: float = np.inf,
    ) -> Run:
        """One Krylov run, until the residual is below `target` and no entry of z above `largest`.

        It needs a residual that is orthogonal to the space. It makes one, unless it is given the
        `first` z of such a residual.
        """
        orthogonal = first is not None
        start = 0 * residual if orthogonal else self._coarse(residual)
        latest = start

        def precondition(residual: Scalars) -> Scalars:
            nonlocal first, latest
            latest = self._precondition(residual) if first is None else first
            first = None
            return latest

        run = run_krylov(
            self._matrix,
            precondition,
            residual if orthogonal else residual - self._matrix(start),
            definite=self._definite,
            target=target,
            most=most,
            settled=lambda: self._gauge.largest(latest) <= largest,
        )
        return replace(run, solution=start + run.solution)

    def _coarse(self, residual: Scalars) -> Scalars:
        broken = self._system.project(self._layout.split_load(residual), exactly=True)
        return self._layout.from_dofs.insert(broken)

    def _precondition(self, residual: Scalars) -> Scalars:
        """Smoother, then coarse solve.

        For a residual that is orthogonal to the space this equals the symmetric sequence of
        coarse solve, smoother and coarse solve, and the next residual is orthogonal again.
        """
        smoothed = self._matrix.through(self._smoother.apply, residual)
        smoothed /= self._scale
        return smoothed + self._coarse(residual - self._matrix(smoothed))

    def _bounds(self, residual: Scalars, smoothed: Scalars) -> tuple[float, Floats]:
        """The size of a residual as the Krylov method takes it, and the bounds on the error."""
        comm = self._layout.comm
        if self._definite:
            size = np.sqrt(abs(comm.allreduce(residual @ smoothed)))
            largest = self._gauge.largest(smoothed)
            return size, np.array([size / np.sqrt(self.weakest), largest / self.weakest])
        size = np.sqrt(comm.allreduce(np.vdot(smoothed, smoothed).real))
        return size, self._gauge.error(smoothed) / self.weakest
