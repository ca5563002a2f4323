"""The advection-diffusion model and its boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags, exterior_facet_indices

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import largest
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.nodes import Nodes


@dataclass(frozen=True, eq=False)
class Boundary:
    """The condition on a group of facets. Make one with the class methods."""

    kind: str
    values: Any = None

    @classmethod
    def open(cls) -> "Boundary":
        """The default: water that enters brings the transport's ``inflow`` value."""
        return cls("open")

    @classmethod
    def inflow(cls, values: Any) -> "Boundary":
        """An open boundary where water that enters brings these values, a field."""
        return cls("open", values)

    @classmethod
    def fixed(cls, values: Any) -> "Boundary":
        """The concentration has these values, a field, whichever way the water flows."""
        return cls("fixed", values)

    @classmethod
    def wall(cls) -> "Boundary":
        """No value is imposed and nothing diffuses through, even if the flow is not tangential."""
        return cls("wall")


class Transport:
    """The model ``∂u/∂t + μ·∇u − ∇·(ε∇u) + λu = f``. Collective.

    Each coefficient is a *field*: a number, a Constant, a Function, a UFL expression, or a
    callable of ``(x, t)`` or of ``x``, where ``x`` has shape ``(3, n)``. A second argument with
    a default gets the time only if it is called ``t`` or ``time``. Fields are read anew at the
    middle of every step, so a Function that you change between steps takes effect.

    Args:
        V: A continuous scalar Lagrange space, of any degree.
        velocity: ``μ``, with a component for each axis.
        diffusivity: ``ε``.
        decay: ``λ``, per unit time.
        source: ``f``, in concentration per unit time.
        initial: The first estimate.
        inflow: The concentration on the boundary wherever the flow enters.
        facet_tags: The tags that ``boundaries`` refers to.
        boundaries: Conditions by tag. Other facets are open.
        clock: A Constant that stands for time in your UFL expressions; the filter sets it.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        velocity: Any,
        diffusivity: Any = 0.0,
        decay: Any = 0.0,
        source: Any = 0.0,
        initial: Any = 0.0,
        inflow: Any = 0.0,
        facet_tags: MeshTags | None = None,
        boundaries: Mapping[int, Boundary] | None = None,
        clock: fem.Constant | None = None,
    ):
        self.nodes = Nodes(V)
        self.V = V
        self.clock = clock
        self.velocity = self.field("velocity", velocity, vector=True)
        self.diffusivity = self.field("diffusivity", diffusivity, signed=False)
        self.decay = self.field("decay", decay)
        self.source = self.field("source", source)
        self.initial = self.field("initial", initial)

        boundaries = dict(boundaries or {})
        default = self.field("inflow", inflow)
        self.conditions = [("open", default)]
        for tag, boundary in boundaries.items():
            if not isinstance(boundary, Boundary):
                raise InputError(f"boundaries[{tag!r}] must be a Boundary, such as Boundary.wall()")
            own = boundary.values is not None
            values = self.field(f"the value on boundary {tag}", boundary.values) if own else default
            self.conditions.append((boundary.kind, values))
        self.condition_of_facets = _number_facets(self.nodes, facet_tags, list(boundaries))

    def field(self, name: str, source: Any, **options: bool) -> Field:
        """Return a field on this model's nodes and clock. Collective."""
        return Field(name, source, self.nodes, self.clock, **options)

    @property
    def fields(self) -> list[Field]:
        """All that may vary in time."""
        values = dict.fromkeys(field for _, field in self.conditions)
        return [self.velocity, self.diffusivity, self.decay, self.source, *values]


def _number_facets(nodes: Nodes, tags: MeshTags | None, groups: list[int]) -> np.ndarray:
    """Return the number of the condition on each facet of each owned cell, or −1 inside."""
    topology, dimension = nodes.space.mesh.topology, nodes.cells.dimension
    topology.create_connectivity(dimension - 1, dimension)
    facets = topology.index_map(dimension - 1)
    conditions = np.full(facets.size_local + facets.num_ghosts, -1)
    conditions[exterior_facet_indices(topology)] = 0
    if groups and (tags is None or tags.dim != dimension - 1):
        raise InputError("boundaries needs facet_tags, the MeshTags of the mesh's facets")
    for number, tag in enumerate(groups, start=1):
        assert tags is not None
        tagged = tags.indices[(tags.values == tag) & (conditions[tags.indices] == 0)]
        if not largest(nodes.comm, len(tagged)):
            raise InputError(f"no facet on the outer boundary has the tag {tag!r}")
        conditions[tagged] = number
    per_cell = len(nodes.element.entity_dofs[dimension - 1])
    of_cells = topology.connectivity(dimension, dimension - 1).array.reshape(-1, per_cell)
    return conditions[of_cells[: nodes.cells.owned]]
