"""From a user's settings to the exploration move: the parent, the anchor and the case of contours."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from pymc_intrepid.base import proposals
from pymc_intrepid.base.arrays import Stream, Vector
from pymc_intrepid.base.numeric_settings import per_coordinate
from pymc_intrepid.kernels.contours import BOX, NUMERICAL, SPHERES
from pymc_intrepid.kernels.explore import PRIOR, Exploration, new_exploration
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.parent.shape import ParentShape
from pymc_intrepid.model.parent.sources import ParentSource, parent_source
from pymc_intrepid.model.prior import PriorSample

_CASES = {"symmetric": SPHERES, "uniform": BOX, "numerical": NUMERICAL, "none": SPHERES}


@dataclass(frozen=True, eq=False)
class ExplorationChoice:
    """What was picked, as data that can be pickled. An anchor of None is drawn for each chain."""

    source: ParentSource
    anchor: Vector | None
    unit: Vector
    contours: str
    box: tuple[Vector, Vector] | None
    angular: proposals.AngularProposal
    radial: proposals.RadialProposal
    blocks: bool

    @property
    def description(self) -> str:
        anchor = "'random'" if self.anchor is None else _abridged(self.anchor)
        return (
            f"parent={self.source.name}, anchor={anchor}, contours={self.contours!r}, "
            f"angular={self.angular!r}, radial={self.radial!r}"
        )

    def settings(self, binding: Binding, stream: Stream) -> Exploration:
        """One chain's settings. They may hold an address, so make them anew in each process.

        A random anchor depends on the state of `stream`, which is left as it is.
        """
        anchor = self.anchor
        if anchor is None:
            anchor = self.source.draw(np.random.default_rng(stream.tolist()))
        address, data = self.source.compiled() if self.contours == "numerical" else (PRIOR, None)
        return new_exploration(
            anchor,
            self.unit,
            self.angular,
            self.radial,
            contours=_CASES[self.contours],
            box=self.box,
            parent=address,
            parent_data=data,
            blocks=self.blocks,
        )


def describes_the_space(settings: Mapping[str, Any]) -> bool:
    """Whether these keywords of `choose_exploration` are given in sampled space, which must then stay as it is."""
    placed = any(settings.get(name) is not None for name in ("parent", "anchor", "radial"))
    return placed or settings.get("contours", "auto") != "auto"


def choose_exploration(
    density: Density,
    binding: Binding,
    prior: PriorSample,
    *,
    parent: Any = None,
    anchor: Any = None,
    contours: str = "auto",
    angular: proposals.AngularProposal | None = None,
    radial: proposals.RadialProposal | None = None,
    published: bool,
) -> ExplorationChoice:
    """Check the settings and fill in those left open, without calling T.

    The published move works in the sampled space as it is, and probes the parent for its contours. Ours
    whitens by the parent and takes the result for symmetric, which needs no probing.
    """
    dimension = density.layout.size
    if not isinstance(contours, str) or contours not in ("auto", *_CASES):
        raise ValueError(f"`contours` must be one of {('auto', *_CASES)}, not {contours!r}.")
    if angular is None:
        angular = proposals.UniformAngles() if published else proposals.UniformDirection()
    if radial is None:
        radial = proposals.UniformRadial() if published else proposals.LogNormalRadial()
    _require_kind("angular", angular, proposals.AngularProposal)
    _require_kind("radial", radial, proposals.RadialProposal)
    if isinstance(radial, proposals.DirectionalRadial):
        per_coordinate("radial.sigma", radial.sigma, dimension)

    source = parent_source(parent, prior, dimension)
    shape = source.shape(binding)
    if contours == "auto" and not published:
        contours = "symmetric"
    if isinstance(anchor, str):
        _require_random(anchor, source)
        anchor = None
    elif anchor is None:
        anchor = _natural_anchor(shape, contours) if published or contours != "symmetric" else shape.centre
    else:
        anchor = per_coordinate("anchor", anchor, dimension)
    if contours == "auto":
        contours = _fitting_case(shape, anchor)
    _require_usable(contours, shape, anchor)

    unit = np.ones(dimension) if published else shape.spread
    box = shape.box if contours == "uniform" else None
    return ExplorationChoice(source, anchor, unit, contours, box, angular, radial, blocks=not published)


def _natural_anchor(shape: ParentShape, contours: str) -> Vector:
    if (shape.flat or contours == "uniform") and shape.box is not None:
        return 0.5 * (shape.box[0] + shape.box[1])
    return shape.centre if shape.peak is None else shape.peak


def _fitting_case(shape: ParentShape, anchor: Vector | None) -> str:
    if shape.uniform_on_box() and _box_holds(shape, anchor):
        return "uniform"
    if anchor is None:
        return "none"
    if shape.symmetric_about(anchor):
        return "symmetric"
    return "numerical" if shape.falls_from(anchor) else "none"


def _box_holds(shape: ParentShape, anchor: Vector | None) -> bool:
    if shape.box is None:
        return False
    return anchor is None or bool(((shape.box[0] < anchor) & (anchor < shape.box[1])).all())


def _require_kind(name: str, value: object, union: Any) -> None:
    if not isinstance(value, union):
        kinds = ", ".join(kind.__name__ for kind in get_args(union))
        raise TypeError(f"`{name}` must be None or an instance of one of {kinds}, not {value!r}.")


def _require_random(anchor: str, source: ParentSource) -> None:
    if anchor != "random":
        raise ValueError(f"`anchor` must be None, a position or 'random', not {anchor!r}.")
    if not source.drawable:
        raise ValueError(
            f"`anchor='random'` needs draws from the parent ({source.name}), and it cannot be drawn from. "
            "Give a position as `anchor`, or a proper distribution as `parent`."
        )


def _require_usable(contours: str, shape: ParentShape, anchor: Vector | None) -> None:
    if contours == "numerical" and shape.flat:
        raise ValueError(
            "`contours='numerical'` cannot follow a flat parent, so no exploration move would be accepted. "
            "Use 'auto', 'uniform' or 'none'."
        )
    if contours != "uniform":
        return
    if shape.box is None:
        raise ValueError(
            "`contours='uniform'` needs a parent that is bounded in the sampled space. Pass "
            "`parent=UniformParent(lower, upper)`, or give bounded priors `default_transform=None`."
        )
    if not _box_holds(shape, anchor):
        raise ValueError(
            "With `contours='uniform'`, `anchor` must lie strictly inside the parent's box, which runs from "
            f"{_abridged(shape.box[0])} to {_abridged(shape.box[1])}."
        )


def _abridged(position: Vector) -> str:
    shown = [f"{value:.4g}" for value in position[:6]]
    return f"[{', '.join(shown)}{', ...' if position.size > 6 else ''}]"
