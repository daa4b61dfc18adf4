"""All that a basis is built from: the coarse cells, their sources and the operator on them."""

from dataclasses import dataclass, replace
from typing import Self

from dolfinx_slod.arrays import Bools, Floats, Scalars
from dolfinx_slod.fem import terms
from dolfinx_slod.fem.assembly import Assembler
from dolfinx_slod.fem.changes import Snapshot
from dolfinx_slod.fem.discretization import Digest, Discretization
from dolfinx_slod.fem.elements import ElementOperator
from dolfinx_slod.methods.harmonics import Harmonics, RandomHarmonics, SteklovHarmonics
from dolfinx_slod.partition.broken import BrokenLayout
from dolfinx_slod.partition.labels import Labelling
from dolfinx_slod.partition.owners import CoarseCells
from dolfinx_slod.patches.channels import Channels
from dolfinx_slod.patches.condenser import Condenser, ElementFacets, h1_matrices
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.patches.sources import Sources
from dolfinx_slod.solve.floating import Floating, Parts
from dolfinx_slod.solve.loads import SourceFit


@dataclass(frozen=True, eq=False)
class Setting:
    """A snapshot of the user's problem on coarse cells. Every method is collective.

    Attributes:
        fine: The user's space, form and conditions.
        assembler: Its element matrices.
        layout: The coarse cells of this rank.
        sources: Their sources.
        fit: The fit of loads by those.
        parts: The connected parts of the domain.
        touched: For each owned fine cell, the dofs on which the form is not zero.
        operator: The form.
        floating: Its kernel, and the anchored operator that patches are solved with.
        digest: Hashes of what the form was assembled from.
        snapshot: The values of its coefficients then.
    """

    fine: Discretization
    assembler: Assembler
    layout: BrokenLayout
    sources: Sources
    fit: SourceFit
    parts: Parts
    touched: Bools
    operator: BrokenOperator
    floating: Floating
    digest: Digest
    snapshot: Snapshot

    @classmethod
    def gather(
        cls,
        fine: Discretization,
        assembler: Assembler,
        elements: ElementOperator,
        masses: Floats,
        labelling: Labelling,
        degree: int,
        cut: float = 0.0,
    ) -> Self:
        """Give each coarse cell to a rank, with sources of this degree and channels up to `cut`."""
        coarse = CoarseCells(fine.geometry, labelling, masses.sum(axis=1))
        layout = BrokenLayout(fine, coarse, masses, elements.touched)
        parts = Parts(layout)
        operator = BrokenOperator.gather(layout, elements)
        sources = Sources(fine, layout, degree, Channels.find(operator, cut) if cut else None)
        return cls(
            fine=fine,
            assembler=assembler,
            layout=layout,
            sources=sources,
            fit=SourceFit(layout, sources),
            parts=parts,
            touched=elements.touched,
            operator=operator,
            floating=_kernel(fine, assembler, operator, parts),
            digest=elements.digest,
            snapshot=Snapshot(fine),
        )

    def with_operator(self, operator: BrokenOperator) -> "Setting":
        """The same cells with the present operator, which is zero in the same places."""
        return replace(
            self,
            operator=operator,
            floating=_kernel(self.fine, self.assembler, operator, self.parts),
            digest=self.fine.digest(),
            snapshot=Snapshot(self.fine),
        )

    def with_sources(self, degree: int, channels: Channels | None) -> "Setting":
        """The same problem with other sources."""
        sources = Sources(self.fine, self.layout, degree, channels)
        return replace(self, sources=sources, fit=SourceFit(self.layout, sources))

    def condenser(
        self, *, norms: bool = False, facets: bool = False, springs: bool = True
    ) -> Condenser:
        """A condenser whose cells may carry H¹ `norms` and `facets`, and be without `springs`."""
        geometry = self.fine.geometry
        return Condenser(
            self.floating.anchored if springs else self.operator,
            self.sources,
            norms=h1_matrices(self.assembler, self.layout) if norms else None,
            facets=ElementFacets.assemble(self.assembler, geometry, self.layout)
            if facets
            else None,
        )

    def condenser_for(self, harmonics: Harmonics) -> Condenser:
        """A condenser whose cells carry what these harmonic functions need."""
        return self.condenser(
            norms=isinstance(harmonics, RandomHarmonics) and harmonics.orthonormalize,
            facets=isinstance(harmonics, SteklovHarmonics),
        )


def _kernel(
    fine: Discretization, assembler: Assembler, operator: BrokenOperator, parts: Parts
) -> Floating:
    def underived() -> Scalars | None:
        form = terms.underived_terms(fine.a)
        if form.empty():
            return None
        matrices = operator.traits.sign * assembler.element_matrices(form)
        return operator.layout.from_elements.gather(matrices)

    return Floating(operator, parts, underived)
