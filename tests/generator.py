"""Seeded random problems, and the verdict on what `LinearProblem` makes of each. Serial only.

All that varies is in Functions and Constants, so that few forms are compiled.
"""

import warnings
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem
from everyday import functions, side
from generator_terms import COMPLEX, TERMS, Draft
from problems import DIMENSIONS, box, constant
from scipy.ndimage import gaussian_filter
from truth import Truth
from ufl import div, grad, inner

import dolfinx_slod as slod

ELEMENTS = [
    ("interval", 2),
    ("triangle", 1),
    ("triangle", 3),
    ("quadrilateral", 1),
    ("quadrilateral", 2),
    ("tetrahedron", 1),
    ("tetrahedron", 2),
    ("hexahedron", 1),
]
DEFINITE = ("diffusion", "diffusion", "elasticity")
OTHERS = tuple(TERMS)
BOUNDARIES = ("one side", "two sides", "Robin", "penalty", "insulated")
VERDICTS = ("right", "warned", "refused", "unknown", "wrong")
SOLIDS = ("elasticity", "vibration")


@dataclass
class Sample:
    a: ufl.Form
    L: object
    bcs: list
    norm: ufl.Form
    recipe: dict


@dataclass
class Phases:
    """Draws coefficients that may live in one phase of the medium `k` alone."""

    rng: np.random.Generator
    k: fem.Function
    recipe: dict

    def weight(self, name, size, most_negative):
        """Mostly positive. A negative one stays below `most_negative` times the medium."""
        k = self.k.x.array.real / self.recipe["unit"]
        stiff = k >= np.sqrt(k.min() * k.max())
        shapes = {"everywhere": 1 + 0 * k, "stiff": 1.0 * stiff, "soft": 1.0 * ~stiff, "as k": k}
        where = str(self.rng.choice(list(shapes)))
        values = size * (shapes[where] if shapes[where].any() else shapes["everywhere"])
        negative = bool(self.rng.random() < 0.25 and most_negative)
        if negative:
            values = -values * min(1, most_negative / max((values / k).max(), 1e-300))
        self.recipe[name] = where, float(values[np.abs(values).argmax()])
        return values

    def function(self, values):
        function = fem.Function(self.k.function_space)
        function.x.array[:] = values
        return function


def medium(rng, shape, contrast):
    """Values between 1 / contrast and 1."""
    pattern = rng.choice(["noise", "blobs", "lognormal", "layers"])
    field = rng.normal(size=shape)
    if pattern == "layers":
        field[:] = field.flat[: len(field)].reshape(-1, *[1] * (len(shape) - 1))
    if pattern in ("blobs", "lognormal"):
        field = gaussian_filter(field, rng.uniform(1, 3))
    if pattern == "blobs":
        field = 1.0 * (field > np.quantile(field, rng.uniform(0.2, 0.8)))
    return contrast ** ((field - field.max()) / np.ptp(field))


def draw(seed, kinds=DEFINITE, elements=ELEMENTS):
    """One problem. Lengths, stiffness and values each have their own random unit."""
    rng = np.random.default_rng(seed)

    def sometimes(chance, low, high, otherwise):
        return 10 ** rng.uniform(low, high) if rng.random() < chance else otherwise

    cell, degree = elements[rng.integers(len(elements))]
    d = DIMENSIONS[cell]
    kind = rng.choice(kinds) if d > 1 or kinds != DEFINITE else "diffusion"
    if d == 1 and kind == "vibration":  # That of a rod is a scalar wave.
        kind = "waves"
    most = {1: 400, 2: 56, 3: 8 if kind == "vibration" else 13}[d]  # Those cost ten times more.
    counts = np.ceil(rng.uniform(0.5, 1, d) * most / degree).astype(int)
    length = sometimes(0.5, -6, 4, 1.0)
    sides = length * np.array([sometimes(0.3, -1.5, 0, 1.0) for _ in range(d)])
    recipe = {
        "kind": str(kind),
        "element": (cell, degree),
        "counts": counts.tolist(),
        "sides": sides.tolist(),
        "distance": sometimes(0.2, 0, 4, 0.0),
        "unit": sometimes(0.5, -12, 11, 1.0),
        "contrast": sometimes(0.8, 0, 8 if kind in DEFINITE else 2, 1.0),
        "anisotropy": sometimes(0.4, 0, 5, 1.0),
        "poisson": 0.5 - sometimes(0.4, -4, -1, 0.2),
        "reaction": sometimes(0.6, -16, 6, 0.0) if kind in DEFINITE else sometimes(0.3, -4, 6, 0.0),
        "boundary": str(rng.choice(BOUNDARIES[: 5 if kind in DEFINITE else 4])),
        "offset": sometimes(0.5, 0, 5, 0.0),
        "load": str(rng.choice(["smooth", "rough", "point"])),
    }
    domain = box(counts, cell, sides)
    domain.geometry.x[:, :d] += recipe["distance"] * sides
    u, v = functions(domain, degree, vector=kind in SOLIDS)
    V = u.ufl_function_space()
    k = slod.coefficient_from_array(domain, medium(rng, counts[::-1], recipe["contrast"]))
    k.x.array[:] *= recipe["unit"]
    stiffness = recipe["unit"] / length**2
    dx = ufl.dx(degree=2 * degree)
    ds = ufl.ds(degree=2 * degree)

    if kind in SOLIDS:
        lame = constant(domain, 2 * recipe["poisson"] / (1 - 2 * recipe["poisson"]))
        a = k * (2 * inner(ufl.sym(grad(u)), grad(v)) + lame * inner(div(u), div(v))) * dx
    else:
        turn = np.linalg.qr(rng.normal(size=(d, d)))[0] if rng.random() < 0.5 else np.eye(d)
        weakest = 1 / recipe["anisotropy"] if kind in DEFINITE else 1
        tensor = constant(domain, turn @ np.diag([1] * (d - 1) + [weakest]) @ turn.T)
        a = inner(k * tensor * grad(u), grad(v)) * dx
    transfer = {"Robin": 10 ** rng.uniform(-2, 6), "penalty": 10 ** rng.uniform(10, 20)}
    transfer = transfer.get(recipe["boundary"], 0)
    if kind in DEFINITE:
        if recipe["boundary"] == "insulated":
            recipe["reaction"] = recipe["reaction"] or 10 ** rng.uniform(-16, 6)
        elif recipe["boundary"] != "penalty":
            transfer = sometimes(1 if transfer else 0.3, -14, 6, 0.0)
        # A negative term makes waves, of up to 0.7 radians from node to node.
        fastest = 0.7 * length / (sides / counts / degree).max()
        softest = 1 if kind in SOLIDS else weakest
        phases = Phases(rng, k, recipe)
        reaction = stiffness * phases.weight("mass", recipe["reaction"], softest * fastest**2)
        robin = np.full(len(reaction), transfer)
        if recipe["boundary"] != "penalty":
            robin = phases.weight("transfer", transfer, softest * fastest)
        if recipe["boundary"] == "Robin" and not recipe["reaction"]:  # A phase may lie inside.
            robin += 1e-6 * recipe["transfer"][1] * k.x.array.real / recipe["unit"]
        transfer = phases.function(stiffness * length * robin)
        definite = min(reaction.min(), robin.min()) >= 0
        norm = a + phases.function(np.abs(reaction)) * inner(u, v) * dx
        norm += phases.function(definite * transfer.x.array) * inner(u, v) * ds
        if kind in SOLIDS:  # Without an energy, the manual's norm gives rotations a little.
            norm += (
                constant(domain, 1e-14 * (not definite) * (1 + (1 + lame.value) / d))
                * k
                * inner(grad(u), grad(v))
                * dx
            )
        reaction = phases.function(reaction)
        a += reaction * inner(u, v) * dx
        test = v
    else:
        a, norm, test = TERMS[kind](Draft(rng, recipe, a, k, dx, length))
        transfer = constant(domain, transfer * stiffness * length)
    if COMPLEX and "kappa" in recipe and recipe["boundary"] == "Robin":  # An impedance.
        transfer.value = -1j * recipe["kappa"] * recipe["unit"] / recipe["contrast"]
    a += transfer * inner(u, v) * ds

    x = V.tabulate_dof_coordinates()[:, :d] / sides - recipe["distance"]
    width = V.dofmap.index_map_bs
    f, g = fem.Function(V), fem.Function(V)
    waves = np.sin(x @ rng.uniform(-6, 6, (d, width)) + rng.uniform(0, 6, width)).ravel()
    spike = len(x) * (np.arange(waves.size) == rng.integers(waves.size))
    shapes = {"smooth": waves, "rough": rng.normal(size=waves.size), "point": spike}
    f.x.array[:] = stiffness * shapes[recipe["load"]] * sometimes(0.5, -4, 1, 1.0)
    g.x.array[:] = recipe["offset"] + x[:, 0].repeat(width)
    step = 1
    if COMPLEX and kind in OTHERS and rng.random() < 0.7:
        step = np.exp(1j * rng.uniform(0, 6))
        f.x.array[:] *= np.exp(1j * x @ rng.uniform(-6, 6, (d, width))).ravel()
        g.x.array[:] *= step
    bcs = [side(u, recipe["offset"]), side(u, recipe["offset"] + step, far=True)]
    bcs = bcs[: {"one side": 1, "two sides": 2}.get(recipe["boundary"], 0)]
    L = inner(f, test) * dx + transfer * inner(g, v) * ds
    if kind in DEFINITE:  # As in a time step, whose solution stays near the last one.
        recipe["time step"] = bool(rng.random() < 0.5)
        L += constant(domain, recipe["time step"]) * reaction * inner(g, v) * dx
    return Sample(a, L, bcs, norm, recipe)


def verdict(sample, **options):
    """One of `VERDICTS`, and what it rests on. It is unknown if the truth is in doubt."""
    problem = slod.LinearProblem(sample.a, sample.L, bcs=sample.bcs, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", slod.SLODWarning)
        try:
            values = problem.solve().x.array
        except slod.SLODError as refusal:
            return "refused", str(refusal)
    messages = [str(w.message) for w in caught if w.category is slod.SLODWarning]
    if sample.recipe["kind"] in SOLIDS:  # Far from 0, DOLFINx's Jacobians would strain a rotation.
        x = sample.a.ufl_domain().ufl_cargo().geometry.x
        x -= x.min(axis=0)
    truth = Truth(sample.a, sample.L, sample.bcs, sample.norm, sample.recipe["offset"])
    found = truth.errors(values)
    detail = f"errors {found[0]:.1e} and {found[1]:.1e}, {problem.solver.its} steps. {messages}"
    if "layers" in options:  # The method's own solution: 10% must warn, and under 1% must not.
        poor = any(message.startswith("The solution is poor") for message in messages)
        if (found.max() > 0.1 and not messages) or (found.max() < 0.01 and poor):
            return "wrong", detail
    elif not messages and np.any(found > [problem.error, 1e-3] + 3 * truth.doubt + 1e-13):
        return "wrong", f"{detail} It states {problem.error:.1e}. The truth has {truth.doubt}."
    elif np.any(truth.doubt > 1e-4):
        return "unknown", f"{detail} The truth has {truth.doubt}."
    return "warned" if messages else "right", detail
