"""The cell terms of the generator's problems that have no energy.

Each function takes a `Draft` of a definite problem. It returns the form, the norm that the manual
names for it, and what the source is tested with.
"""

from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from problems import constant
from ufl import dot, grad, inner

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


@dataclass
class Draft:
    """The `diffusion` terms with their coefficient `k`. New choices are noted in the `recipe`."""

    rng: np.random.Generator
    recipe: dict
    diffusion: ufl.Form
    k: fem.Function
    dx: ufl.Measure
    length: float

    def __post_init__(self):
        self.v, self.u = self.diffusion.arguments()
        self.domain = self.k.function_space.mesh
        self.sides = np.array(self.recipe["sides"])
        self.steps = self.sides / self.recipe["counts"] / self.recipe["element"][1]
        self.reaction = self.recipe["reaction"] * self.recipe["unit"] / self.length**2

    def places(self, V):
        """The nodes of a space, with the domain scaled to the unit box."""
        x = V.tabulate_dof_coordinates()[:, : len(self.sides)]
        return x / self.sides - self.recipe["distance"]

    def cellwise(self, values):
        function = fem.Function(self.k.function_space)
        function.x.array[:] = values
        return function

    def mass(self, weight):
        return constant(self.domain, weight) * inner(self.u, self.v) * self.dx

    def turned(self, angles):
        """The diffusion terms, with the coefficient turned in the complex plane."""
        k = self.cellwise(self.k.x.array * np.exp(1j * angles))
        return ufl.replace(self.diffusion, {self.k: k})

    def frequency(self):
        """Draw ω², with up to 0.7 radians from node to node where the medium is softest."""
        self.recipe["kappa"] = self.rng.uniform(0.02, 0.7) / self.steps.max()
        return self.recipe["kappa"] ** 2 * self.recipe["unit"] / self.recipe["contrast"]


def convection(draft):
    """A uniform flow, perhaps with a vortex. Only with SUPG is it far too fast for the mesh."""
    rng, recipe, u, v = draft.rng, draft.recipe, draft.u, draft.v
    d = len(draft.sides)
    recipe["SUPG"] = bool(rng.random() < 0.5)
    recipe["Peclet"] = 10 ** rng.uniform(0, 5 if recipe["SUPG"] else 2.3)
    recipe["vortex"] = rng.uniform(0, 5) if d > 1 and rng.random() < 0.5 else 0.0

    uniform = rng.normal(size=d)
    if recipe["boundary"] in ("one side", "two sides"):  # Held where it flows in.
        uniform[0] = abs(uniform[0])
        uniform[1:] *= 0.02
    b = fem.Function(fem.functionspace(draft.domain, ("Lagrange", 1, (d,))))
    angles = np.pi * draft.places(b.function_space)
    velocity = np.tile(uniform, (len(angles), 1))
    if recipe["vortex"]:
        swirl = np.sin(angles[:, :2]) * np.cos(angles[:, 1::-1]) * [1, -1]
        velocity[:, :2] += recipe["vortex"] * swirl * draft.sides[:2] / draft.length
    velocity *= recipe["Peclet"] * recipe["unit"] / draft.length
    b.x.array[:] = velocity.ravel()

    tau = constant(draft.domain, recipe["SUPG"] / (2 * np.abs(velocity / draft.steps).max()))
    streamwise = tau * dot(b, grad(v))
    norm = draft.diffusion + inner(dot(b, grad(u)), streamwise) * draft.dx
    norm += draft.mass(draft.reaction)
    return norm + inner(dot(b, grad(u)), v) * draft.dx, norm, v + streamwise


def waves(draft):
    """Helmholtz's equation or time-harmonic elasticity, in a complex build perhaps with loss."""
    square = draft.frequency()
    diffusion = draft.diffusion
    if COMPLEX and draft.rng.random() < 0.5:
        draft.recipe["loss"] = 10 ** draft.rng.uniform(-4, 0)
        diffusion = draft.turned(-draft.recipe["loss"])
    return diffusion + draft.mass(-square), draft.diffusion + draft.mass(square), draft.v


def lossy(draft):
    """A conductivity with a random phase in each cell."""
    draft.recipe["phase"] = draft.rng.uniform(0, 1.5)
    angles = draft.recipe["phase"] * draft.rng.random(len(draft.k.x.array))
    mass = draft.mass(draft.reaction)
    return draft.turned(angles) + mass, draft.diffusion + mass, draft.v


def matched_layer(draft):
    """Helmholtz's equation, with each axis stretched into the complex plane near its ends."""
    u, v = draft.u, draft.v
    square = draft.frequency()
    width = draft.recipe["layer"] = draft.rng.uniform(0.1, 0.3)
    damping = draft.recipe["damping"] = draft.rng.uniform(1, 10)
    depths = np.maximum(np.abs(draft.places(draft.k.function_space) - 0.5) - 0.5 + width, 0)
    stretches = 1 + 1j * damping * (depths / width) ** 2
    volumes = stretches.prod(axis=1)
    along_axes = (draft.k.x.array * volumes)[:, None] / stretches**2

    def form(diagonal, weight):
        flux = ufl.as_vector([draft.cellwise(k) * u.dx(i) for i, k in enumerate(diagonal.T)])
        return (inner(flux, grad(v)) + draft.cellwise(weight) * inner(u, v)) * draft.dx

    sizes = np.average(np.abs(along_axes), axis=1, weights=draft.steps**-2, keepdims=True)
    norm = form(np.broadcast_to(sizes, along_axes.shape), square * np.abs(volumes))
    return form(along_axes, -square * volumes), norm, v


TERMS = {"convection": convection, "waves": waves, "vibration": waves}
if COMPLEX:
    TERMS |= {"lossy": lossy, "matched layer": matched_layer}
