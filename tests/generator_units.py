"""Seeded problems with one or two unknowns, each in its own unit and at its own level. Serial only.

A problem is drawn without dimensions, for w = (u − level) / unit on the unit square. The truth is
DOLFINx's Newton method with LU on that, so it never meets the units.
"""

import warnings
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from everyday import functions, side
from generator import medium
from problems import box, constant
from ufl import grad, inner

import dolfinx_slod as slod

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
COUPLINGS = ("scalar", "none", "exchange", "one way")
#: By solver, the error that a value may have as a share of its component's span.
ALLOWED = {"LinearProblem": 1e-3, "NonlinearProblem": 1e-4, "SLODSpace": 0.1}
VERDICTS = ("right", "warned", "refused", "wrong")


@dataclass
class Units:
    """A length, and for each component the unit, the level and the factor of its equation."""

    length: float
    units: np.ndarray
    levels: np.ndarray
    weights: np.ndarray

    @classmethod
    def none(cls):
        return cls(1.0, np.ones(2), np.zeros(2), np.ones(2))

    @classmethod
    def draw(cls, rng):
        units = 10 ** rng.uniform(-9, 6, 2)
        levels = units * 10 ** rng.uniform(0, 6, 2) * (rng.random(2) < 0.6)
        # These weights keep a symmetric form symmetric.
        weights = 10 ** rng.uniform(-12, 9) / units
        weights = weights if rng.random() < 0.5 else 10 ** rng.uniform(-12, 9, 2)
        return cls(10 ** rng.uniform(-6, 4), units, levels, weights)


def pose(seed, units, nonlinear):
    """The residual, the unknown and the conditions."""
    rng = np.random.default_rng(seed)
    coupling = COUPLINGS[seed % len(COUPLINGS)]
    c = 1 if coupling == "scalar" else 2
    n = int(rng.integers(24, 48))
    domain = box(n, size=units.length)
    trial, v = functions(domain, vector=c > 1)
    u = fem.Function(trial.ufl_function_space())

    def number(value):
        return constant(domain, value)

    us, vs = ([f] if c == 1 else list(f) for f in (u, v))
    w = [(us[j] - number(units.levels[j])) / number(units.units[j]) for j in range(c)]
    rates = {"exchange": [[1, -1], [-1, 1]], "one way": [[0, 0], [-1, 0]]}
    rates = 10 ** rng.uniform(-2, 1) * np.array(rates.get(coupling, np.zeros((2, 2))))
    F = 0
    for j in range(c):
        k = slod.coefficient_from_array(domain, medium(rng, (n, n), 10 ** rng.uniform(0, 5)))
        source = slod.coefficient_from_array(domain, np.full((1, 1), rng.uniform(0, 0.1))) * k
        k *= number(units.length**2) * (1 + number(rng.uniform(0, 4) * nonlinear) * w[j] ** 2)
        exchange = sum(number(rates[j, i]) * w[i] for i in range(c))
        terms = inner(k * grad(w[j]), grad(vs[j])) + inner(exchange - source, vs[j])
        F += number(units.weights[j]) * terms * ufl.dx(degree=4)
    ends = units.levels + units.units * np.array([[0, 0], [1, rng.choice([0, 1, -1])]])
    values = ends[:, 0] if c == 1 else ends
    return F, u, [side(trial, values[0]), side(trial, values[1], far=True)]


def solved(solver, seed, units):
    """The solution without its dimensions, with a column for each component."""
    F, u, bcs = pose(seed, units, nonlinear=solver == "NonlinearProblem")
    if solver == "NonlinearProblem":
        c = u.function_space.dofmap.index_map_bs
        u.x.array.reshape(-1, c)[:] = units.levels[:c]
        found = slod.NonlinearProblem(F, u, bcs=bcs).solve()
    else:
        a, L = ufl.derivative(F, u), -F
        if solver == "LinearProblem":
            found = slod.LinearProblem(a, L, bcs=bcs).solve()
        else:
            found = slod.SLODSpace(a, bcs=bcs).solve(L)
    values = found.x.array.real.reshape(-1, found.function_space.dofmap.index_map_bs)
    c = values.shape[1]
    return (values - units.levels[:c]) / units.units[:c]


def truth(seed, nonlinear):
    F, u, bcs = pose(seed, Units.none(), nonlinear)
    options = LU | {"snes_rtol": 1e-13, "snes_error_if_not_converged": True}
    dolfinx.fem.petsc.NonlinearProblem(
        F, u, bcs=bcs, petsc_options_prefix="truth_", petsc_options=options
    ).solve()
    return u.x.array.real.reshape(-1, u.function_space.dofmap.index_map_bs)


def verdict(solver, seed):
    """One of `VERDICTS` for a problem in random units, and what it rests on."""
    units = Units.draw(np.random.default_rng([seed, 1]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", slod.SLODWarning)
        try:
            found = solved(solver, seed, units)
        except slod.SLODError as refusal:
            return "refused", f"{refusal} {units}"
    messages = [str(w.message) for w in caught if w.category is slod.SLODWarning]
    right = truth(seed, solver == "NonlinearProblem")
    errors = np.abs(found - right).max(axis=0) / np.ptp(right, axis=0)
    detail = f"errors {errors}. {messages} {units}"
    if messages:
        return "warned", detail
    return "right" if np.all(errors <= ALLOWED[solver]) else "wrong", detail
