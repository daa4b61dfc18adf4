"""Iterative refinement to the fine solution, stopped by a bound on the error.

Each round takes the residual of the solution as it is stored, with the product that loses no term
(`linalg/relative.py`), and solves for the error by a Krylov method. So the error that it reports is
that of the user's own problem, rounding included (Wilkinson, Rounding Errors in Algebraic
Processes, 1963). One iteration serves `rtol`, `tol`, `estimate_error` and the check of solutions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import warn
from dolfinx_slod.solve.history import History
from dolfinx_slod.solve.norms import NOISE, ROUNDING, worst
from dolfinx_slod.solve.right_hand_side import RightHandSide, Solution
from dolfinx_slod.solve.system import MOST_STEPS, NotReachedError, PreconditionedSystem

#: `rtol` allows this many times as much error in any one value, against the solution's span.
_VALUE_SHARE = 20.0
#: An estimate stops once what may be missing is this share of what it has found.
_ESTIMATE_SLACK = 0.3
#: A round aims this far below what is allowed, so that one is usually enough.
_AIM = 0.5
#: A solution whose values are this many times its span has lost a digit to its offset.
_OFFSET = 10.0
#: Values with errors below this share of the largest are as good as their data.
_LAST_DIGITS = 1e-11

_SLOW_CURE = (
    "The problem may be nearly singular. Otherwise give the space more: sources='quadratic', more "
    "`layers`, or `tol`."
)


@dataclass(frozen=True)
class Refined:
    """The end of a refinement.

    Attributes:
        values: The solution.
        errors: Estimates from above of its error, as the sizes of `Norms`.
        added: What the Krylov runs have added to the start and the coarse solves.
        steps: The number of their steps.
        exhausted: Whether it ran out of steps. Otherwise it met its goal, or rounding errors.
    """

    values: Scalars
    errors: Floats
    added: Scalars
    steps: int
    exhausted: bool = False


def solve_to(
    system: PreconditionedSystem,
    rhs: RightHandSide,
    rtol: float,
    *,
    start: Scalars | None = None,
    history: History | None = None,
    most: int = MOST_STEPS,
) -> Solution:
    """The fine solution, to a relative error. Collective.

    Args:
        system: The form and its preconditioner.
        rhs: The load and the Dirichlet values.
        rtol: The error to reach.
        start: A guess that has the Dirichlet values.
        history: The solves before. They give a better guess, and may lower the aim.
        most: The steps after which to give up.

    Raises:
        NotReachedError: If the error stays above `rtol`.
    """
    norms = system.norms
    shares = np.array([rtol, _VALUE_SHARE * rtol])
    aim = shares if history is None else shares * history.share(rhs.load, rtol)
    start = rhs.lifting.values if start is None else start
    guess = 0 * start if history is None else history.guess(system, rhs.load, start)
    sizes = np.zeros((2, len(rhs.driven)))

    def goal(values: Scalars) -> Floats:
        sizes[:] = norms.of_solution(values, rhs)
        magnitudes = norms.magnitudes(values)
        allowed = aim[:, None] * sizes
        # Each component aims at its own span. If it looks constant, its error may hide a span.
        spans, noise = norms.spans(values), NOISE[1] * magnitudes[1]
        own = np.where(spans > noise, aim[1] * spans, noise)
        np.minimum(allowed[1], own, out=allowed[1], where=rhs.driven)
        return np.maximum(allowed, ROUNDING * magnitudes)

    refined = refine(system, rhs.load, start + guess, goal, most)
    errors = worst(refined.errors, sizes)
    if not np.all(errors <= shares):
        errors[0] = _judge_shortfall(system, rhs, refined, shares)
    if history is not None and refined.steps:
        history.add(system, guess + refined.added)
    return Solution(_normalized(system, refined.values), float(errors[0]), refined.steps)


def error_of(system: PreconditionedSystem, load: Scalars, values: Scalars) -> Scalars:
    """The fine solution less an approximation that has the Dirichlet values. Collective.

    In energy the result approaches the error's norm from below.
    """
    floor = ROUNDING * system.norms.magnitudes(values)

    def goal(error: Scalars) -> Floats:
        return _ESTIMATE_SLACK * system.norms.of_error(error) + floor

    refined = refine(system, system.residual(load, values), 0 * values, goal, MOST_STEPS)
    if refined.exhausted:
        raise NotReachedError(
            "The error could not be estimated: the iteration had not converged after "
            f"{refined.steps} steps. {_SLOW_CURE}"
        )
    return refined.values


def refine(
    system: PreconditionedSystem,
    load: Scalars,
    values: Scalars,
    goal: Callable[[Scalars], Floats],
    most: int,
) -> Refined:
    """Improve `values` until their errors are within what the `goal` allows of such a solution.

    What a round adds is the error of the round before. It shows where rounding errors keep the
    bound from falling: if it is small enough, or no longer shrinks, the refinement ends.
    """
    norms = system.norms
    added = np.zeros_like(values)
    changes: list[Floats] = []
    first_round = True
    steps = 0
    while True:
        coarse, residual = system.deflate(system.residual(load, values))
        z = system.precondition(residual)
        allowed = goal(values + coarse + z)
        coarse_sizes = norms.of_error(coarse)
        bounds = coarse_sizes + system.bounds(residual, z)
        if np.all(bounds <= allowed):
            return Refined(values, bounds, added, steps)
        if steps >= most or not np.isfinite(bounds).all():
            return Refined(values, bounds, added, steps, exhausted=True)

        run = system.reduce(residual, z, _AIM * allowed, most - steps)
        values = values + (coarse + run.solution)
        added += run.solution
        steps += run.steps
        if first_round:  # It has no round before it to judge.
            first_round = False
            continue
        changes.append(norms.of_error(coarse + run.solution))
        change = worst(changes[-1], allowed).max()
        last = worst(changes[-2], allowed).max() if len(changes) > 1 else np.inf
        if run.converged and change <= 1:
            errors = _AIM * (np.where(np.isfinite(allowed), allowed, 0) + changes[-1])
            return Refined(values, errors, added, steps)
        if steps < most and not change <= last / 2:
            return Refined(values, changes[-1], added, steps)


def _judge_shortfall(
    system: PreconditionedSystem, rhs: RightHandSide, refined: Refined, shares: Floats
) -> float:
    """The error of a solution that missed its aim, if only its offset is to blame."""
    norms = system.norms
    sizes = np.where(rhs.driven, norms.of_solution(refined.values), np.inf)
    errors = worst(refined.errors, sizes)
    short = ~np.all(refined.errors <= shares[:, None] * sizes, axis=0)
    if not short.any():
        return float(errors[0])

    missed = f"The tolerance {shares[0]:g} was not reached"
    error = max(errors[0], errors[1] / _VALUE_SHARE)
    if refined.exhausted:
        raise NotReachedError(
            f"{missed}: after {refined.steps} steps the error may still be {error:.1e}. "
            + _SLOW_CURE
        )
    largest, spans = norms.magnitudes(refined.values)[1, short], norms.spans(refined.values)[short]
    if not np.all(
        (refined.errors[1, short] <= _LAST_DIGITS * largest) & (largest > _OFFSET * spans)
    ):
        raise NotReachedError(
            f"{missed}: rounding errors keep the error at {error:.1e}, as they would in a direct "
            "solve. Ask for a larger `rtol`, or reduce the contrast. If the error is large, the "
            "problem is singular, as on a resonance of the whole domain."
        )
    warn(
        f"{missed}: the values are right to their last digits, but their span is only "
        f"{np.min(spans / largest):.0e} of them, and rounding them costs {error:.1e}. "
        "Subtract the offset from the data, or ask for a larger `rtol`."
    )
    return float(errors[0])


def _normalized(system: PreconditionedSystem, values: Scalars) -> Scalars:
    """Of all the solutions of a singular problem, the one that is orthogonal to its null space."""
    null_space = system.problem.null_space
    if not null_space.free.any():
        return values
    scatter = system.problem.layout.from_dofs
    return scatter.insert(null_space.normalized(scatter.gather(values)))
