"""A reduced model as a value: the arrays of M x′ + A x = B g, or of M x″ + C x′ + A x = B g.

The state is u = V x + G g. The *unknowns* x are the coefficients of the model's basis V. The
*lifting* G has the Dirichlet values of the inputs, whose amplitudes are g. A last amplitude of 1
stands for the conditions that stay. G is orthogonal to V in mass, so that M acts on no g′.

A few more test functions give a *sketch* of the error, as `solve/sketch.py` explains. They too are
orthogonal to V in mass, and so need no x′. *Extended* coefficients are those of V, then of the
functions that G was made from, and then of those that the sketches were made from.

The names of the fields are those in a saved file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Ints, Scalars
from dolfinx_slod.runtime.factors import factorized
from dolfinx_slod.runtime.sampling import SampledSource, Sampling

#: A state that varies by less than this share of its size is a constant.
_VARIATION = 1e-4
#: An energy below this share of what the values would have with random signs is rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Form:
    """A bilinear form.

    Attributes:
        matrix: It acts on extended coefficients.
        levels: A row for each component, which takes them to their moment against a unit constant.
    """

    matrix: sparse.csr_array
    levels: Scalars

    def sizes(self, states: Scalars) -> Floats:
        """The norms of rows of extended coefficients, less the part that a constant has."""
        squares = np.abs(np.einsum("ki,ik->k", states.conj(), self.matrix @ states.T))
        level = np.sum(np.abs(states @ self.levels.T) ** 2, axis=1)
        return np.sqrt(np.maximum(squares - level, _VARIATION**2 * squares))


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The functions of V on which A vanishes, or nearly.

    Attributes:
        modes: Their numbers.
        free: The numbers of those that nothing holds.
        loads: A column for each free one: the load that balances a unit net force on it.
        means: A row for each free one, which takes extended coefficients to their part of it.
        input_sizes: A row for each free one, with the net force of the modulus of each input.
        incomplete: Whether A vanishes on further functions, which only the mass holds.
    """

    modes: Ints
    free: Ints
    loads: Scalars
    means: Scalars
    input_sizes: Floats
    incomplete: bool


@dataclass(frozen=True, eq=False)
class Modes:
    """The eigenpairs of a symmetric model.

    Attributes:
        values: The λ of A x = λ M x.
        vectors: A column for each, orthonormal in the mass.
        dampings: The diagonal of C in these vectors, unless it has other entries too.
    """

    values: Floats
    vectors: Scalars
    dampings: Floats | None


@dataclass(frozen=True, eq=False)
class ComplexModes:
    """Coordinates z in which another equation reads z′ = r z + load.

    Attributes:
        rates: The r. A real model keeps one of each conjugate pair, and takes real parts.
        vectors: The matrix that takes z to x, and for waves that for x′.
        projections: The transposes of the matrices that take Mx, and for waves Mx′, to their part
            of z. The last one also serves for the load.
    """

    rates: Scalars
    vectors: Scalars
    projections: Scalars


@dataclass(frozen=True, eq=False)
class Layers:
    """What V misses of a uniform state and of the liftings: thin layers along the boundary.

    Attributes:
        moments: Those of the state 1 against V, in the mass.
        outputs: Its outputs.
        rates: Eigenvalues that stand for what is missed.
        weights: Takes a uniform value and the amplitudes to what is missed in their eigenvectors.
        inputs: The numbers of the inputs that have Dirichlet values.
        frequencies: For each of those, a row of frequencies at which its layer rings.
        masses: The share of the layer's mass at each of them.
    """

    moments: Scalars
    outputs: Scalars
    rates: Floats
    weights: Scalars
    inputs: Ints
    frequencies: Floats
    masses: Floats


@dataclass(frozen=True, eq=False)
class Record:
    """All that a run needs. Nothing in it grows with the fine mesh.

    Attributes:
        identity: Tells this build from others.
        input_names: The keys of the inputs as JSON, which is `null` for a list.
        output_names: The same for the outputs.
        complex_numbers: Whether runs may have complex data.
        dim: The number of unknowns.
        sign: The factor of the user's loads, which is −1 if the user's `a` is negative.
        rate: A rate of decay well below those of the basis functions, or 0 without a mass.
        stiffness: The extended A.
        norm: The form in which errors are measured. If A is definite, it is A.
        mass: The extended M.
        damping: The extended C.
        magnitudes: The square of the norm that each function would have with random signs.
        lifting: Takes the amplitudes to the extended coefficients of G g.
        tests: Takes an extended load to that on V, and then on the sketches.
        loads: B, and below it the loads of the inputs on the sketches.
        outputs: Takes extended coefficients to the outputs.
        null_space: What a steady state needs to know of it.
        sampling: Where a source is evaluated, and how it is integrated.
        layers: What an estimate needs to know of initial states and of jumps.
        modes: If the model is symmetric, stable and small enough.
        heat_modes: For heat, if `modes` do not serve and these could be found.
        wave_modes: The same for waves.
    """

    identity: str
    input_names: str
    output_names: str
    complex_numbers: bool
    dim: int
    sign: int
    rate: float
    stiffness: sparse.csr_array
    norm: Form
    mass: Form | None
    damping: sparse.csr_array | None
    magnitudes: Floats
    lifting: Scalars
    tests: sparse.csr_array
    loads: Scalars
    outputs: Scalars
    null_space: NullSpace
    sampling: Sampling
    layers: Layers | None = None
    modes: Modes | None = None
    heat_modes: ComplexModes | None = None
    wave_modes: ComplexModes | None = None

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.lifting.shape[1] - 1

    @cached_property
    def extended(self) -> dict[str, sparse.csr_array]:
        """The matrices that it has, of "stiffness", "norm", "mass" and "damping"."""
        forms = {"stiffness": self.stiffness, "norm": self.norm.matrix, "damping": self.damping}
        forms["mass"] = self.mass.matrix if self.mass else None
        return {name: matrix for name, matrix in forms.items() if matrix is not None}

    @cached_property
    def matrices(self) -> dict[str, sparse.csr_array]:
        """The same in V."""
        return {name: matrix[: self.dim, : self.dim] for name, matrix in self.extended.items()}

    @cached_property
    def inverse_mass(self) -> Callable[[Scalars], Scalars]:
        """Gives the unknowns of the function that has some moments in the mass."""
        return factorized(self.matrices["mass"])

    def on_sketches(self, name: str) -> Scalars:
        """Takes the unknowns to their loads on the sketches, in one of the forms."""
        return (self.tests[self.dim :] @ self.extended[name])[:, : self.dim].toarray()

    def of_lifting(self, name: str) -> Scalars:
        """The loads that a form makes of a unit rate of each amplitude. The last has no rate."""
        loads = self.tests @ (self.extended[name] @ self.lifting)
        loads[:, -1] = 0
        return loads

    def sampler(self, evaluations: int = 2**30) -> SampledSource:
        """A new one, which spreads its checks over so many evaluations of a source."""
        return SampledSource(self.sampling, self.complex_numbers, evaluations)

    def source_loads(self, samples: Scalars) -> Scalars:
        """The loads on V and the sketches of the samples of a source, or of columns of them."""
        return self.sign * (self.tests @ self.sampling.integrate(samples))

    def state(self, x: Scalars, amplitudes: Scalars) -> Scalars:
        """The extended coefficients of V x + G g, for vectors or for rows of them."""
        lifted = amplitudes @ self.lifting.T
        state = lifted.astype(np.result_type(lifted, x))
        state[..., : self.dim] += x
        return state

    def energies(self, states: Scalars) -> Floats:
        """What the errors of rows of extended coefficients are held against."""
        rounding = _ROUNDING * np.sqrt(np.abs(states) ** 2 @ self.magnitudes)
        return np.maximum(self.norm.sizes(states), rounding)


def slow_rate(stiffness: sparse.csr_array, mass: sparse.csr_array, modes: Ints) -> float:
    """A positive number well below the Rayleigh quotients of the functions off the null space."""
    quotients = np.delete(np.abs(stiffness.diagonal() / mass.diagonal()), modes)
    return 0.01 * float(quotients.min(initial=np.inf)) if len(quotients) else 1.0
