"""The advection-diffusion model and its boundaries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags, exterior_facet_indices

from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.parallel import largest
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.problem.releases import Release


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
    """The model ``∂u/∂t + μ·∇u − ∇·(HK∇u)/H + λu = f`` and its releases. Collective.

    Each coefficient is a *field*: a number, a Constant, a Function, a UFL expression, or a
    callable of ``(x, t)`` or of ``x``, where ``x`` has shape ``(3, n)``. A second argument with
    a default gets the time only if it is called ``t`` or ``time``. Fields are read anew at the
    middle of every step, so a Function that you change between steps takes effect.

    Args:
        V: A continuous scalar Lagrange space, of any degree.
        velocity: ``μ``, with a component for each axis. With a depth, a flow from
            :func:`read_flow` gives its depth mean, unless you chose a layer.
        diffusivity: ``K``: one field, one for each axis, or ``{"along": ..., "across": ...}``
            for the directions of the flow.
        decay: ``λ``, per unit time.
        source: ``f``, in concentration per unit time.
        initial: The first estimate.
        inflow: The concentration on the boundary wherever the flow enters.
        facet_tags: The tags that ``boundaries`` refers to.
        boundaries: Conditions by tag. Other facets are open.
        clock: A Constant that stands for time in your UFL expressions; the filter sets it.
        depth: ``H``, the whole water column of a 2D mesh or the cross-section of a 1D one. It is
            read at the ends of each step. Totals and means are weighted with it.
        dry_depth: The depth up to which ground is dry, and the film that it keeps. By default
            0.01, or a thousandth of the mean depth at the start if that is less and not from files.
        balance: Whether to replace the flow by the nearest one that obeys continuity and the
            walls, which keeps the mass. By default, if there is a depth.
        releases: Spills and leaks at points.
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
        depth: Any = None,
        dry_depth: float | None = None,
        balance: bool | None = None,
        releases: Release | Sequence[Release] = (),
    ):
        self.nodes = Nodes(V)
        self.V = V
        self.clock = clock
        _check_water(self.nodes, depth, dry_depth, balance)
        self.depth = None if depth is None else self.field("depth", depth)
        self.dry_depth = dry_depth
        self.is_balanced = depth is not None if balance is None else bool(balance)
        if depth is not None and hasattr(velocity, "for_water_column"):
            velocity = velocity.for_water_column()
        self.velocity = self.field("velocity", velocity, vector=True)
        self.mixing, parts = _split_diffusivity(diffusivity, self.nodes.cells.dimension)
        self.diffusivities = [self.field(*part, signed=False) for part in parts.items()]
        self.releases = _as_releases(releases)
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
        depth = [self.depth] if self.depth else []
        return [self.velocity, *self.diffusivities, self.decay, self.source, *values, *depth]


def _check_water(nodes: Nodes, depth: Any, dry_depth: Any, balance: Any) -> None:
    if not isinstance(balance, bool | np.bool_ | None):
        raise InputError(f"balance must be true or false, not {balance!r}")
    if depth is not None and nodes.cells.dimension == 3:
        raise InputError(
            "depth goes with a 1D or 2D mesh, since a 3D one holds the whole water column. Leave "
            "it out, and set balance to true to keep the mass"
        )
    if dry_depth is not None:
        check_number("dry_depth", dry_depth, above=0)
        if depth is None:
            raise InputError("dry_depth needs a depth; give one, or leave dry_depth out")


def _split_diffusivity(given: Any, dimension: int) -> tuple[str, dict[str, Any]]:
    """Return the kind of mixing, "isotropic", "axes" or "flow", and its fields by name."""
    if isinstance(given, Mapping):
        if set(given) != {"along", "across"}:
            raise InputError(f"diffusivity needs both along and across, not {list(given)}")
        if dimension == 1:
            return "isotropic", {"diffusivity along the flow": given["along"]}
        return "flow", {f"diffusivity {way} the flow": given[way] for way in ("along", "across")}
    shape: Any = getattr(given, "ufl_shape", None) or getattr(given, "shape", ())
    shape = (len(given),) if isinstance(given, list | tuple) else shape
    # A longer array holds nodal values.
    if len(shape) != 1 or (isinstance(given, np.ndarray) and shape[0] > 3):
        return "isotropic", {"diffusivity": given}
    if shape[0] == 1:
        return "isotropic", {"diffusivity": given[0]}
    if shape[0] != dimension:
        raise InputError(
            f"diffusivity has {shape[0]} entries; give one, or one for each of the mesh's "
            f"{dimension} axes"
        )
    return "axes", {f"diffusivity along {'xyz'[i]}": given[i] for i in range(dimension)}


def _as_releases(given: Any) -> tuple[Release, ...]:
    releases = tuple(given) if isinstance(given, Sequence) else (given,)
    for release in releases:
        if not isinstance(release, Release):
            raise InputError(f"expected a Release, such as Release(at, mass=1.0), not {release!r}")
    return releases


def _number_facets(nodes: Nodes, tags: MeshTags | None, groups: list[int]) -> np.ndarray:
    """Return the number of the condition on each facet of each owned cell, or −1 inside."""
    topology, dimension = nodes.space.mesh.topology, nodes.cells.dimension
    topology.create_connectivity(dimension - 1, dimension)
    facets = topology.index_map(dimension - 1)
    conditions = np.full(facets.size_local + facets.num_ghosts, -1, dtype=np.int16)
    conditions[exterior_facet_indices(topology)] = 0
    if groups and (tags is None or tags.dim != dimension - 1):
        raise InputError("boundaries needs facet_tags, the MeshTags of the mesh's facets")
    for number, tag in enumerate(groups, start=1):
        assert tags is not None
        tagged = tags.indices[(tags.values == tag) & (conditions[tags.indices] == 0)]
        if not largest(nodes.comm, len(tagged)):
            raise InputError(f"no facet on the outer boundary has the tag {tag!r}")
        conditions[tagged] = number
    return conditions[nodes.cells.of_facets()]
