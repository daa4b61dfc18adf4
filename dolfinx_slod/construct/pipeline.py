"""The build: form, coarse cells, sources, patches, basis, coarse system."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.construct import choice, feasibility
from dolfinx_slod.construct.options import Options
from dolfinx_slod.construct.rebuild import no_functions, rebuild
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.construct.tolerance import build_to_tolerance
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem.assembly import Assembler
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.elements import assemble_operator
from dolfinx_slod.fem.quadrature import element_masses
from dolfinx_slod.fem.stiffness import Stiffness
from dolfinx_slod.methods.job import Ground, Plan
from dolfinx_slod.methods.table import METHODS
from dolfinx_slod.partition.labels import Coarse, Labelling, label_cells
from dolfinx_slod.patches.loop import Job
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.resources import release_freed_memory
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.coarse_system import CoarseSystem
from dolfinx_slod.solve.solver import Solver

#: Changes how a job is carried out, as translation does for periodic operators.
type Wrapper = Callable[[Job, Setting], Job]


@dataclass(frozen=True, eq=False)
class Built:
    """A finished space. It never changes: following a coefficient makes a new one.

    Attributes:
        setting: The problem that it solves.
        options: Its options, with the degree and the cut of the sources filled in.
        solver: Its basis, and all that is done with it.
        made_for: The anchored operator that the basis was built from. This is the setting's,
            unless an old basis is kept to precondition a new operator.
        cramped: Whether its patches are smaller than a build makes them, as in some old files.
            An update then solves them all.
    """

    setting: Setting
    options: Options
    solver: Solver
    made_for: BrokenOperator
    cramped: bool = False

    @classmethod
    def of(
        cls,
        setting: Setting,
        options: Options,
        system: CoarseSystem,
        layers: Ints,
        gains: Floats | None = None,
        met: bool = True,
    ) -> "Built":
        """Join a setting with the coarse system of its own basis."""
        options = replace(options, degree=setting.sources.degree, cut=setting.sources.cut)
        solver = Solver(
            system, setting.floating, setting.fit, layers, options.solver, options.tol, gains, met
        )
        return cls(setting, options, solver, setting.floating.anchored)

    @property
    def basis(self) -> Basis:
        """The basis."""
        return self.solver.system.basis


def build(
    fine: Discretization, coarse: Coarse | Labelling, options: Options, wrap: Wrapper | None = None
) -> Built:
    """Build a space. Collective."""
    setting, layers = prepare(fine, coarse, options)
    return build_on(setting, options, layers, wrap)


def prepare(
    fine: Discretization, coarse: Coarse | Labelling, options: Options
) -> tuple[Setting, int]:
    """Assemble, choose what is open, and gather. Returns the layers to start with. Collective."""
    assembler = Assembler(fine)
    elements = assemble_operator(fine, assembler)
    masses = element_masses(fine)
    volumes = masses.sum(axis=1)
    stiffness = Stiffness.of(fine, elements, volumes)
    size = choice.Size.of(fine, elements, volumes, stiffness.contrast)
    if not size.nodes:
        raise SLODValueError("Every dof has a Dirichlet condition, so there is nothing to solve.")

    design = None
    if coarse is None:
        design = choice.choose(size, options, None)
        coarse = design.cells
    if not isinstance(coarse, Labelling):
        coarse = label_cells(fine.geometry, coarse, volumes, stiffness.axes)
    feasibility.require_room_for(len(coarse.originals), size.nodes)
    if design is None:
        design = choice.choose(size, options, len(coarse.originals))
        choice.warn_if_waves_are_unresolved(size, design)
    cut = design.cut if elements.traits.definite else 0.0
    setting = Setting.gather(fine, assembler, elements, masses, coarse, design.degree, cut)
    return setting, design.layers


def build_on(setting: Setting, options: Options, layers: int, wrap: Wrapper | None = None) -> Built:
    """Solve all patches, with so many layers to start with. Collective."""
    layout = setting.layout
    plan = plan_for(setting, options, layers)
    all_layers = np.full(len(layout), plan.layers)
    if options.tol is not None:
        adapted = build_to_tolerance(setting, options, all_layers)
        release_freed_memory()
        met = adapted.error <= options.tol
        return Built.of(
            adapted.setting, options, adapted.system, adapted.layers, adapted.gains, met
        )

    job = plan.job if wrap is None else wrap(plan.job, setting)
    active = np.ones(len(layout), dtype=bool) if plan.active is None else plan.active
    blocks = rebuild(setting, options, job, all_layers, active, no_functions(setting))
    release_freed_memory()
    basis = Basis(layout, blocks, setting.operator.dtype)
    system = CoarseSystem(basis, setting.floating.anchored, options.solver)
    if not options.iterated:  # An iteration measures what a poor basis costs, as `tol` does.
        system.check_health()
    return Built.of(setting, options, system, all_layers)


def plan_for(setting: Setting, options: Options, layers: int) -> Plan:
    """How the method builds on these cells. Collective."""
    layers = min(layers, setting.layout.coarse.count)
    ground = Ground.of(setting.sources, setting.layout, options.harmonics, layers)
    return METHODS[options.method].plan(ground)
