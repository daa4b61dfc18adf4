"""From a projection to the record that runs use. Every rank gets all of it."""

import json
import uuid
from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.linalg.petsc import COMPLEX
from dolfinx_slod.reduced.layers import boundary_layers
from dolfinx_slod.reduced.modes import with_modes
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.reduced.sampling import sampled
from dolfinx_slod.resources import blas_threads, cores_per_rank
from dolfinx_slod.runtime.factors import factorized
from dolfinx_slod.runtime.record import Form, NullSpace, Record, slow_rate
from dolfinx_slod.solve.sketch import SKETCHES


def recorded(projection: Projection) -> Record:
    """Project the forms and the ports, and prepare the runs in time. Collective."""
    with blas_threads():
        record = _projected(projection)
        if record.mass is None:
            return record
        record = replace(record, layers=boundary_layers(projection, record))
    with blas_threads(cores_per_rank()):
        return with_modes(projection, record)


def _projected(projection: Projection) -> Record:
    trial, terms, ports, dim = projection.trial, projection.terms, projection.ports, projection.dim
    matrices = {name: trial.matrix(term) for name, term in terms.items()}
    stiffness, mass = matrices["stiffness"], matrices.get("mass")
    norm = _form(projection, "norm" if "norm" in terms else "stiffness", matrices)
    lifting, tests = _orthogonalized(projection, mass)
    sign = trial.space.problem.operator.traits.sign
    magnitudes = np.abs(trial.added) ** 2 @ projection.solver.system.norms.diagonal
    return Record(
        identity=projection.comm.bcast(uuid.uuid4().hex),
        input_names=json.dumps(ports.input_names),
        output_names=json.dumps(ports.output_names),
        complex_numbers=COMPLEX,
        dim=dim,
        sign=sign,
        rate=0.0
        if mass is None
        else slow_rate(norm.matrix[:dim, :dim], mass[:dim, :dim], trial.modes),
        stiffness=stiffness,
        norm=norm,
        mass=None if mass is None else _form(projection, "mass", matrices),
        damping=matrices.get("damping"),
        magnitudes=np.append(np.zeros(len(trial.kept)), projection.comm.allreduce(magnitudes)),
        lifting=lifting,
        tests=tests,
        loads=tests @ (sign * trial.restrict(ports.loads.T) - stiffness @ lifting),
        outputs=trial.observe(ports.outputs.T).T,
        null_space=_null_space(projection),
        sampling=sampled(trial, projection.unit_mass),
    )


def _form(projection: Projection, name: str, matrices: dict[str, sparse.csr_array]) -> Form:
    layout = projection.layout
    ones = np.tile(np.eye(layout.components), (layout.node_count, 1))
    loads = projection.terms[name](ones)
    squares = np.abs(layout.comm.allreduce(np.sum(ones * loads, axis=0)))
    levels = projection.trial.observe(loads) / np.sqrt(np.where(squares > 0, squares, np.inf))
    return Form(matrices[name], levels.T)


def _orthogonalized(
    projection: Projection, mass: sparse.csr_array | None
) -> tuple[Scalars, sparse.csr_array]:
    """The lifting and the tests. The conditions that stay have no derivative to get rid of."""
    dim, size, lifted = projection.dim, len(projection.trial), projection.lifted
    lifting = np.zeros((size, len(projection.ports.loads)))
    lifting[dim + np.arange(len(lifted)), lifted] = 1
    random = np.eye(SKETCHES, size, size - SKETCHES)
    if mass is not None:
        inverse = factorized(mass[:dim, :dim])
        lifting, random = lifting.astype(mass.dtype), random.astype(mass.dtype)
        lifting[:dim, :-1] = -inverse(mass[:dim] @ lifting[:, :-1])
        random[:, :dim] = -inverse(mass[:dim] @ random.T).conj().T
    return lifting, sparse.vstack([sparse.eye_array(dim, size), sparse.csr_array(random)], "csr")


def _null_space(projection: Projection) -> NullSpace:
    trial = projection.trial
    null_space = trial.space.problem.null_space
    free = null_space.free
    inertial = projection.layout.from_dofs.add(null_space.loads.toarray()[:, free])
    moduli = np.abs(trial.added[: len(free)][free])
    return NullSpace(
        modes=trial.modes,
        free=trial.modes[free],
        loads=trial.restrict(inertial)[: projection.dim],
        means=trial.observe(inertial).T,
        input_sizes=projection.comm.allreduce(moduli @ np.abs(projection.ports.loads.T)),
        incomplete=projection.shifted,
    )
