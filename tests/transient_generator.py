"""Seeded random runs of reduced models, and the verdict on each. Serial only."""

import warnings

import numpy as np
import ufl
from everyday import functions, side
from generator import medium
from problems import DIMENSIONS, box, constant
from stepping import FineModel
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_slod as slod

ELEMENTS = [("quadrilateral", 1), ("triangle", 1), ("triangle", 2), ("hexahedron", 1)]
STEPS = 40


def draw(seed, elements=ELEMENTS):
    """The arguments of a model, the name of a run, its arguments, and a description."""
    rng = np.random.default_rng(seed)
    cell, degree = elements[rng.integers(len(elements))]
    d = DIMENSIONS[cell]
    kind = str(rng.choice(["heat", "heat", "wave"]))
    solid = kind == "wave" and d == 2 and rng.random() < 0.3
    counts = np.ceil(rng.uniform(0.6, 1, d) * {2: 56 if solid else 96, 3: 18}[d] / degree).astype(
        int
    )
    length, unit = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6)
    contrast = 10 ** rng.uniform(0, 6 if kind == "heat" else 2)
    domain = box(counts, cell, length)
    u, v = functions(domain, degree, vector=solid)
    values = medium(rng, counts[::-1], contrast)
    typical = unit * np.exp(np.log(values).mean())
    k = slod.coefficient_from_array(domain, unit * values)
    capacity = slod.coefficient_from_array(
        domain, medium(rng, counts[::-1], 10 ** rng.uniform(0, 1))
    )
    boundary = str(rng.choice(["held", "driven", "Robin", "insulated"]))
    flow = (
        rng.normal(size=d)
        * 5
        * (kind == "heat" and boundary != "insulated" and rng.random() < 0.25)
    )
    transfer = (boundary == "Robin") * 10 ** rng.uniform(-1, 2) * typical / length
    a = (
        k * (2 * inner(ufl.sym(grad(u)), grad(v)) + inner(div(u), div(v))) * dx
        if solid
        else (
            inner(k * grad(u), grad(v))
            + inner(dot(constant(domain, flow * typical / length), grad(u)), v)
        )
        * dx
    )
    a += constant(domain, transfer) * inner(u, v) * ds

    def point():
        place = rng.uniform(0.05, 0.95, d) * length
        return (place, rng.normal(size=d)) if solid else place

    bcs = [side(u, 0), side(u, 1, far=True)][: {"held": 1, "driven": 2}.get(boundary, 0)]
    wells = [point() for _ in range(rng.integers(3))]
    model = {"a": a, "m": capacity * inner(u, v) * dx, "bcs": bcs, "inputs": wells + bcs[1:]}
    model["outputs"] = [point() for _ in range(2)]

    span = length**2 / typical * 10 ** rng.uniform(-2.5, 0)
    if kind == "wave":
        span = length / np.sqrt(typical) * rng.uniform(0.3, 2)
    times = np.linspace(0, span, STEPS + 1)
    amplitudes = np.sin(np.outer(times / span, rng.uniform(2, 12, len(model["inputs"])))) ** 3
    switching = kind == "heat" and rng.random() < 0.3
    amplitudes = np.round(amplitudes) if switching else amplitudes
    amplitudes[:, : len(wells)] *= typical * length ** (d - 2)
    width = 10 ** rng.uniform(-1.8, -0.5) * (2 if d == 3 else 1)
    start, end = rng.uniform(0.2, 0.8, (2, d, 1))

    def bump(x, t=0.0):
        offsets = x[:d] / length - start - t / span * (end - start)
        values = np.exp(-np.sum(offsets**2, axis=0) / (2 * width**2))
        return np.array([values] * d) if solid else values

    run = {"times": times, "amplitudes": amplitudes}
    driver = str(rng.choice(["source", "initial", "inputs"][: 2 + bool(model["inputs"])]))
    if driver == "source":
        run["source"] = lambda x, t: (
            typical / (length * width) ** 2 * np.sin(3 * t / span) * bump(x, t)
        )
    if driver == "initial":
        run["initial"] = bump
    recipe = (
        f"{kind} on {cell} {degree} {counts}, {solid=}, {contrast=:.0e}, {boundary}, {len(wells)} "
        f"wells, {driver}, {width=:.3f}, flow={flow.any()}, {switching=}"
    )
    return model, kind, run, recipe


def verdict(model, kind, run):
    """One of right, warned and wrong; the largest error; and the last one with its estimate.

    Errors are shares of the largest state: in energy, but in the mass for a given initial state.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", slod.SLODWarning)
        response = getattr(slod.ReducedModel(**model), kind)(**run)
    fine = FineModel(**model)
    _, states = getattr(fine, kind)(
        **run, parts={"heat": 8, "wave": 32}[kind], kept=range(1, STEPS + 1, 3)
    )
    norm = fine.M if "initial" in run else fine.energy

    def size(values):
        return np.sqrt(abs(values @ norm @ values))

    errors = [size(response.function(k).x.array - exact) for k, exact in states.items()]
    worst = max(errors) / max(map(size, states.values()))
    warned = any(warning.category is slod.SLODWarning for warning in caught)
    outcome = "warned" if warned else "wrong" if worst > 0.1 else "right"
    return outcome, worst, fine.error(response.function(), states[STEPS]), response.estimate_error()
