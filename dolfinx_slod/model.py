"""The reduced model: heat, waves and many loads, without the fine mesh."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.coarse.null_space import SingularError, singular_problem
from dolfinx_slod.errors import SLODError, SLODValueError, collective, require_integer, warn
from dolfinx_slod.fem import forms
from dolfinx_slod.fem.assembly import Assembler
from dolfinx_slod.fem.checks import diagonal_sizes
from dolfinx_slod.fem.discretization import Discretization, FormOptions
from dolfinx_slod.fem.forms import Condition
from dolfinx_slod.linalg.elimination import NotDefiniteError
from dolfinx_slod.partition.labels import Coarse
from dolfinx_slod.reduced import arguments, terms
from dolfinx_slod.reduced.estimate import Estimator
from dolfinx_slod.reduced.export import export
from dolfinx_slod.reduced.initial import InitialState
from dolfinx_slod.reduced.modal import Modes
from dolfinx_slod.reduced.ports import Ports
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.reduced.reaction import Pointwise, Reaction
from dolfinx_slod.reduced.sampling import SampledSource
from dolfinx_slod.reduced.steady import Steady
from dolfinx_slod.reduced.trajectory import Trajectory
from dolfinx_slod.reduced.transient import Forcing, Integration
from dolfinx_slod.resources import blas_threads, cores_per_rank, require_memory
from dolfinx_slod.space import SLODSpace
from dolfinx_slod.space_request import SpaceRequest

#: About how many functions a model's own space has, in 1D, 2D and 3D.
_FUNCTIONS = (200, 1200, 3400)
#: Inputs may be as narrow as points, and so they make shorter waves than a source can.
_FUNCTIONS_WITH_INPUTS = (200, 1700, 3400)
#: The space for a singular form is built with a mass of this share of its diagonal added.
_SHIFT = 1e-7
#: A steady run holds about so many arrays with a row of coefficients for each case.
_ARRAYS_PER_CASE = 5

type Amplitudes = npt.ArrayLike | Callable[[float], npt.ArrayLike] | None
type State = fem.Function | Callable[[Floats], npt.ArrayLike] | None


class Response:
    """The result of a run of a `ReducedModel`. It keeps each state in coarse coordinates.

    Attributes:
        times: The times, or `None` for a steady state.
        outputs: A row for each time or case, and a column for each output. For a single steady
            state it has the shape (outputs,). It is the same on every rank.
    """

    def __init__(self, run: Trajectory, *, single: bool = False) -> None:
        """Made by `ReducedModel`."""
        self._run = run
        self._estimator = Estimator(run)
        self.times: Floats | None = run.times
        self.outputs: Scalars = run.outputs[0] if single else run.outputs

    def __repr__(self) -> str:
        """The numbers of states and outputs."""
        return "<Response: {} states, {} outputs>".format(*self._run.outputs.shape)

    def function(self, step: int = -1) -> fem.Function:
        """The state at one of the times, or for one of the cases. Call it on all ranks."""
        fine = self._run.projection.trial.space.problem.fine
        with blas_threads():
            return fine.function(self._run.values(self._index(step)))

    def estimate_error(self, step: int = -1) -> float:
        """The relative error of a state in energy, against the same problem on the fine mesh.

        It costs about one solve on the fine mesh. Call it on all ranks.
        """
        with blas_threads():
            return self._estimator.relative_error(self._index(step))

    def _index(self, step: int) -> int:
        count = len(self._run.outputs)
        if require_integer("step", step, minimum=-count) >= count:
            raise SLODValueError(f"There is no step {step}: choose from 0 to {count - 1}.")
        return int(step) % count


class ReducedModel:
    """A problem in the coordinates of a coarse space, where a time step costs microseconds.

    An *input* is a load of fixed shape, which a run scales by an amplitude. It is a linear form; or
    a point, for a unit load there; or one of `bcs`, whose present values are scaled. An *output* is
    a linear form, or a point for the value there. In a vector space a point is a pair
    `(point, direction)`. A *source* is a function of x that may have any shape and may move.

    A run that the model cannot resolve gives a `SLODWarning`. The model is a snapshot of its forms
    and of the Dirichlet values. Under MPI, call every method on all ranks, with equal arguments.

    Args:
        a: The stiffness form, as for `SLODSpace`.
        m: The mass form, which `heat` and `wave` need. It must be positive definite.
        bcs: Dirichlet conditions, and perhaps a `PeriodicBC`. Those that are no input stay.
        inputs: The inputs.
        outputs: The outputs.
        damping: A bilinear form that acts on the velocity in `wave`.
        space: A space for `a` and `bcs` that exists already, in place of the next seven.
        coarse: See `SLODSpace`, as for the next seven. What is left out is chosen to suit a model.
        sources: The sources of each coarse cell.
        layers: The oversampling.
        tol: The localization error to reach.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to the C compiler.
        entity_maps: For coefficients that live on other meshes.
        progress: Whether the build and long runs show a progress bar.

    Raises:
        SLODError: For a form, an input or an output that the model cannot take.

    Example:
        >>> model = slod.ReducedModel(a, m, bcs=bcs, inputs=[L], outputs=[(0.5, 0.5)])
        >>> response = model.heat(np.linspace(0, 1, 101), lambda t: [min(10 * t, 1)])
        >>> response.outputs.shape
        (101, 1)
        >>> print(f"{response.outputs[-1, 0].real:.3f}")
        0.074
    """

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form | None = None,
        *,
        bcs: Iterable[Condition] | None = (),
        inputs: Iterable[Any] = (),
        outputs: Iterable[Any] = (),
        damping: ufl.Form | None = None,
        space: SLODSpace | None = None,
        coarse: Coarse = None,
        sources: str | None = None,
        layers: int | None = None,
        tol: float | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        progress: bool | None = None,
    ) -> None:
        """Check the problem, build its space, and project."""
        compiler = FormOptions(form_compiler_options, jit_options, entity_maps)
        request = SpaceRequest(a, bcs, space, coarse, sources, layers, tol, compiler, progress)
        self._fine = fine = request.fine
        self._progress = progress if fine.comm.rank == 0 else False
        if m is None and damping is not None:
            raise SLODValueError("`damping` acts in `wave`, which needs the mass form `m` too.")
        assembler = Assembler(fine)
        masses = None if m is None else terms.checked_masses(fine, assembler, m)
        dampings = (
            None if damping is None else terms.checked_matrices(fine, assembler, damping, "damping")
        )
        ports = Ports.of(fine, inputs, outputs)
        self._forms = a, m, damping
        self._digest = fine.digest(self._forms)

        functions = _FUNCTIONS_WITH_INPUTS if len(ports.loads) > 1 else _FUNCTIONS
        unshifted = None
        try:
            self._space, solver = request.granted(functions)
        except (SingularError, NotDefiniteError):
            if masses is None:
                raise
            # In time, the mass holds what `a` leaves loose, such as the turning of a free beam.
            unshifted = assembler.element_matrices(a)
            self._space, solver = request.granted(functions, _shifted(fine, m, unshifted, masses))
        self._singular = unshifted is not None
        with blas_threads():
            weighted = solver.space.problem.operator.traits.weighted_rows
            mass = None if masses is None else terms.Term.mass(solver.space, weighted(masses))
            drag, stiffness = (
                None if matrices is None else terms.Term.of(solver.space, weighted(matrices))
                for matrices in (dampings, unshifted)
            )
            self._projection = Projection(solver, ports, mass, drag, stiffness)
        with blas_threads(cores_per_rank()):
            self._modes = Modes.of(self._projection) if mass else None

    def __repr__(self) -> str:
        """Its size."""
        inputs, outputs = len(self._projection.ports.loads) - 1, len(self._projection.outputs)
        return f"<ReducedModel: dim={self.dim}, {inputs} inputs, {outputs} outputs>"

    @property
    def space(self) -> SLODSpace:
        """The coarse space that the model stands on."""
        return self._space

    @property
    def dim(self) -> int:
        """The number of unknowns: those of the space, and a few for each input and output."""
        return self._projection.dim

    def solve(
        self,
        amplitudes: npt.ArrayLike | None = None,
        source: Callable[[Floats], npt.ArrayLike] | None = None,
        reaction: Callable[[Scalars], npt.ArrayLike] | None = None,
    ) -> Response:
        """The steady state: a(u, v) = load.

        Args:
            amplitudes: Shape (inputs,), or (cases, inputs) for many at once. `None` means zeros.
            source: A function f of x, as for `Function.interpolate`. It adds ∫ f v dx to the load.
            reaction: A function g of an array of values. It adds ∫ g(u) v dx on the left.

        Raises:
            SLODError: If there is no steady state, or Newton's method does not find it.
        """
        self._require_unchanged()
        if self._singular:
            raise singular_problem()
        arguments.require_source(source, "x")
        sampled = SampledSource(self._projection.sampling, 1)
        with blas_threads():
            steady = self._steady
            with collective(self._fine.comm):
                rows, several = arguments.steady_amplitudes(amplitudes, self._inputs)
            require_memory(
                self._fine.comm,
                _ARRAYS_PER_CASE * rows.itemsize * len(rows) * self.dim,
                "Solve fewer cases at a time.",
            )
            with collective(self._fine.comm):
                run = steady(rows, source, self._reaction(reaction), sampled)
            return _checked(Response(run, single=not several), sampled)

    def heat(
        self,
        times: npt.ArrayLike,
        amplitudes: Amplitudes = None,
        source: Callable[[Floats, float], npt.ArrayLike] | None = None,
        initial: State = None,
        reaction: Callable[[Scalars], npt.ArrayLike] | None = None,
    ) -> Response:
        """Solve m(u′, v) + a(u, v) = load, which is linear in time between the `times`.

        Args:
            times: Ascending times, the initial one first. They need not be evenly spaced.
            amplitudes: A function of t, or an array (len(times), inputs). `None` means zeros.
            source: A function f of (x, t). It adds ∫ f v dx to the load.
            initial: A Function, or a function of x. `None` means zero.
            reaction: A function g of an array of values. It adds ∫ g(u) v dx on the left.
        """
        return self._run(times, amplitudes, source, [initial], self._reaction(reaction))

    def wave(
        self,
        times: npt.ArrayLike,
        amplitudes: Amplitudes = None,
        source: Callable[[Floats, float], npt.ArrayLike] | None = None,
        initial: State = None,
        velocity: State = None,
    ) -> Response:
        """Solve m(u″, v) + damping(u′, v) + a(u, v) = load.

        The arguments are those of `heat`, and the initial `velocity` is given as `initial` is.
        """
        return self._run(times, amplitudes, source, [initial, velocity], None)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write E, A, B, C and D of E x′ = A x + B g, y = C x + D g, to a .mat or .npz file.

        These are the equations of `heat`, or with a `damping` those of `wave`, for a state of
        twice the size. If conditions that are no input have values other than zero, g has a last
        entry for them, which must be 1. pyMOR's `LTIModel.from_mat_file` and MATLAB read the file.
        """
        self._require_mass("export")
        export(self._projection, path)

    def _run(
        self,
        times: Any,
        amplitudes: Any,
        source: Any,
        start: list[State],
        reaction: Reaction | None,
    ) -> Response:
        fine, projection = self._fine, self._projection
        self._require_mass("heat" if len(start) == 1 else "wave")
        self._require_unchanged()
        arguments.require_source(source, "(x, t)")
        with collective(fine.comm):
            times = arguments.checked_times(times)
            rows = arguments.amplitudes_in_time(amplitudes, times, self._inputs)
        values, *velocity = (
            np.zeros(fine.dof_count) if given is None else fine.interpolated(given, name).copy()
            for given, name in zip(start, ("`initial`", "`velocity`"), strict=False)
        )
        sampled = SampledSource(projection.sampling, len(times))
        with blas_threads():
            initial = InitialState(projection, rows[0], values, next(iter(velocity), None))
            forcing = Forcing(times, rows, source, reaction)
            run = Integration(projection, self._modes, forcing, initial, sampled).run(
                self._progress
            )
            return _checked(Response(run), sampled)

    @cached_property
    def _steady(self) -> Steady:
        return Steady(self._projection)

    @property
    def _inputs(self) -> int:
        return len(self._projection.ports.loads) - 1

    def _reaction(self, g: Any) -> Reaction | None:
        problem = self._projection.trial.space.problem
        return None if g is None else Reaction(Pointwise(g), self._projection.sampling, problem)

    def _require_unchanged(self) -> None:
        if self._fine.comm.allreduce(self._fine.digest(self._forms) != self._digest, op=MPI.LOR):
            raise SLODError(
                "A coefficient, or the mesh, has changed since this model was built. Build a new "
                "one; after `model.space.update()` it can take `space=model.space`."
            )
        if self._projection.ports.changed():
            warn(
                "An input, an output or a Dirichlet value has changed since this model was built, "
                "and it goes on with the old one. To vary a load or a condition, list it in "
                "`inputs` and scale it by `amplitudes`. For another shape, build a new model."
            )

    def _require_mass(self, method: str) -> None:
        if "mass" not in self._projection.terms:
            raise SLODValueError(
                f"`{method}` needs a mass form. Build the model as ReducedModel(a, m)."
            )


def _shifted(
    fine: Discretization, m: ufl.Form, matrices: Scalars, masses: Floats
) -> Discretization:
    """The problem with a slight multiple of the mass added, given both forms' element matrices."""
    stiffness, mass = (fine.comm.allreduce(diagonal_sizes(x).sum()) for x in (matrices, masses))
    return Discretization(
        forms.shifted(fine.a, m, _SHIFT * stiffness / mass), fine.bcs, fine.options
    )


def _checked(response: Response, sampled: SampledSource) -> Response:
    """Give one warning at most, for the first cause."""
    if not sampled.warn_if_unresolved():
        response._estimator.warn_if_poor()
    return response
