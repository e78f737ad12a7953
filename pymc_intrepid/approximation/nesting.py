"""Charts for hierarchies, in which a few hubs set the location and the scale of many other coordinates.

Given the hubs, each other coordinate is about normal, with a precision and a mean that its gradient shows. Regressing
those on the hubs gives each coordinate its own degree of centring, whichever form the model was written in
(compare Gorinova, Moore and Hoffman 2020, and Kleppe 2019).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.approximation.fisher import fisher_charts
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import ABSENT, HINGE, HUB_HINGE, LOCATION, LOG_SCALE, OFFSET, Chart

_MOST_HUBS, _MOST_GROUPS = 12, 12
_MOST_PROBED = 64
_NUDGE = 1e-3
# A hub that moves no coordinate's log scale, or its location in scales, by this much is not worth its arithmetic.
_SLIGHT = 0.02
# A hub that changes some log scale by this much in one of its widths makes a funnel. It is probed this many widths out.
_FUNNEL, _REACH = 0.1, 9.0


def choose_hubs(variables: Integers) -> Integers:
    """The coordinates of the smallest variables, given the variable that each coordinate belongs to."""
    sizes = np.bincount(variables)
    order = np.argsort(sizes, kind="stable")
    small = order[(np.cumsum(sizes[order]) <= _MOST_HUBS) & (2 * sizes[order] < sizes.max())]
    return np.flatnonzero(np.isin(variables, small) & (sizes.size - small.size <= _MOST_GROUPS))


@dataclass(frozen=True, eq=False)
class _Nesting:
    """This is a chart's outer part, on many rows at once: position = centre + scale * nest(inner point)."""

    centre: Vector
    scale: Vector
    hubs: Integers
    dependence: Matrix

    def values(self, points: Matrix) -> Matrix:
        linear = points[:, np.where(self.hubs >= 0, self.hubs, np.maximum(HINGE - self.hubs, 0))]
        return np.where(
            self.hubs == ABSENT, 1.0, np.where(self.hubs >= 0, linear, np.hypot(HUB_HINGE, linear))
        )

    def positions(self, inner: Matrix) -> Matrix:
        location, log_scale, offset = np.tensordot(self.values(inner), self.dependence, 1).swapaxes(0, 1)
        return self.centre + self.scale * (location + np.exp(log_scale) * (inner + offset))

    def undone(self, states: Matrix, gradients: Matrix) -> tuple[Matrix, Matrix]:
        """The inner points, and the gradients there with the log determinant's."""
        points, slopes = (states - self.centre) / self.scale, gradients * self.scale
        values, rows = self.values(points), self.dependence
        factors, scaled = np.exp(values @ rows[:, LOG_SCALE]), points - values @ rows[:, LOCATION]
        inner_slopes = slopes * factors
        pulls = (
            slopes @ rows[:, LOCATION].T
            + (slopes * scaled + 1) @ rows[:, LOG_SCALE].T
            + inner_slopes @ rows[:, OFFSET].T
        )
        for hub, pull, value in zip(self.hubs, pulls.T, values.T, strict=True):
            if hub != ABSENT:
                inner_slopes[:, max(hub, HINGE - hub)] += (
                    pull if hub >= 0 else pull * points[:, HINGE - hub] / value
                )
        return scaled / factors - values @ rows[:, OFFSET], inner_slopes


def nested_charts(
    states: Matrix,
    gradients: Matrix,
    variables: Integers,
    gradients_at: Callable[[Matrix], Matrix],
    rng: np.random.Generator,
) -> list[Chart]:
    """Give candidates for a hierarchy's chart. They take a few more gradients for each large variable."""
    hubs, spread = choose_hubs(variables), states.std(axis=0)
    if not hubs.size or len(states) < 2 * hubs.size + 16 or not (spread > 0).all():
        return []
    groups = [np.flatnonzero(variables == variable) for variable in np.unique(np.delete(variables, hubs))]
    rest, probed = np.concatenate(groups), slice(None, None, 1 + len(states) // (_MOST_PROBED + 1))

    def precisions(points: Matrix, slopes: Matrix, widths: Matrix) -> Matrix:
        """The members of a group are independent given the rest, so one nudge of them all gives each one's."""
        found = np.ones_like(points)
        for group in groups:
            nudges = np.zeros_like(points)
            nudges[:, group] = (
                _NUDGE * widths[..., group] * rng.choice([-1.0, 1.0], (len(points), group.size))
            )
            found[:, group] = (slopes - gradients_at(points + nudges))[:, group] / nudges[:, group]
        return found

    def fitted(
        frame: _Nesting, curved: Matrix, curvatures: Matrix, points: Matrix, slopes: Matrix
    ) -> _Nesting:
        rows = np.zeros((frame.hubs.size, 3, variables.size))
        values = frame.values((curved - frame.centre) / frame.scale)
        for group in groups:
            rows[:, LOG_SCALE, group] = _log_scales(values, (curvatures * frame.scale**2)[:, group])
        points, slopes = (points - frame.centre) / frame.scale, slopes * frame.scale
        values = frame.values(points)
        scales = np.exp(values @ rows[:, LOG_SCALE, rest])
        rows[:, LOCATION, rest], rows[:, OFFSET, rest] = _shifts(
            values, points[:, rest], slopes[:, rest], scales
        )
        return replace(frame, dependence=rows)

    with np.errstate(all="ignore"):
        curvatures = precisions(states[probed], gradients[probed], spread)
        frame = _Nesting(states.mean(axis=0), spread, np.append(hubs, ABSENT), np.zeros(0))
        nesting = fitted(frame, states[probed], curvatures, states, gradients)
        inner, inner_gradients = nesting.undone(states, gradients)
        if (plain := next(fisher_charts(inner, inner_gradients), None)) is None:
            return []
        # The hubs' own centres and widths come from their gradients too, and set the frame of the final fit.
        centre, scale = frame.centre.copy(), spread.copy()
        centre[hubs], scale[hubs] = (centre + spread * plain.centre)[hubs], (spread * plain.scale)[hubs]
        slopes = np.max(
            [np.abs(nesting.dependence[:-1, LOG_SCALE, group].mean(axis=1)) for group in groups], axis=0
        )
        funnels = hubs[slopes * plain.scale[hubs] > _FUNNEL]
        sample = [states[probed], curvatures, states, gradients]
        if funnels.size:
            # A walker seldom goes far down a neck, and a chain that does needs the chart to hold there.
            far = inner[probed].copy()
            moved = np.resize(funnels, len(far))
            # The way down the neck is the way in which the groups' scales shrink.
            down = -np.sign(nesting.dependence[np.searchsorted(hubs, moved), LOG_SCALE].sum(axis=1))
            far[np.arange(len(far)), moved] = (
                down * plain.scale[moved] * _REACH * rng.uniform(-0.3, 1, len(far))
            )
            widths = spread * np.exp(nesting.values(far) @ nesting.dependence[:, LOG_SCALE])
            far = nesting.positions(far)
            far_gradients = gradients_at(far)
            extra = far, precisions(far, far_gradients, widths), far, far_gradients
            sound = np.isfinite(extra[1]).all(axis=1) & np.isfinite(far_gradients).all(axis=1)
            sample = [np.concatenate([old, new[sound]]) for old, new in zip(sample, extra, strict=True)]
        nesting = fitted(_Nesting(centre, scale, np.r_[hubs, HINGE - funnels, ABSENT], np.zeros(0)), *sample)
        inner, inner_gradients = nesting.undone(states, gradients)
    return [_nested(chart, nesting, hubs) for chart in fisher_charts(inner, inner_gradients)]


def _log_scales(features: Matrix, precisions: Matrix) -> Matrix:
    """Regress each member's log scale on the features. Its slopes are shrunk towards the group's (James and Stein)."""
    sizes = np.abs(np.nan_to_num(precisions, nan=1.0)) + 1e-3
    targets = -0.5 * np.log(sizes)
    inverse = np.linalg.inv(features.T @ features + 1e-6 * np.eye(features.shape[1]))
    slopes = inverse @ features.T @ targets
    noise = np.outer(np.diag(inverse), np.square(targets - features @ slopes).mean(axis=0))
    common = slopes.mean(axis=1, keepdims=True)
    signal = np.maximum(slopes.var(axis=1) - 2 * noise.mean(axis=1), 0)[:, None]
    slopes = common + (slopes - common) * signal / (signal + noise + 1e-300)
    slopes[-1] += (targets - features @ slopes).mean(axis=0)
    return slopes


def _shifts(features: Matrix, points: Matrix, slopes: Matrix, scales: Matrix) -> tuple[Matrix, Matrix]:
    """The location and the offset, by weighted least squares on each coordinate's conditional mean."""
    count, size = features.shape
    products = (features[:, :, None] * features[:, None]).reshape(count, -1)
    outer, mixed = ((scales.T**-power @ products).reshape(-1, size, size) for power in (2.0, 1.0))
    # Where a scale is constant the two kinds of shift are alike, and the ridge prefers the location.
    inner = np.broadcast_to(features.T @ features + 1e-3 * count * np.eye(size), outer.shape)
    gram = np.block([[outer + 1e-6 * np.eye(size), mixed], [mixed, inner]])
    targets = points / scales + slopes * scales
    cross = np.hstack([(targets / scales).T @ features, targets.T @ features])
    solution = np.linalg.solve(gram, cross[..., None])[..., 0].T
    return solution[:size], solution[size:]


def _nested(inner: Chart, nesting: _Nesting, hubs: Integers) -> Chart:
    """One chart for the inner one followed by the nesting. The hubs keep the nesting's frame."""
    rows, shift, stretch = nesting.dependence.copy(), inner.centre.copy(), inner.scale.copy()
    shift[hubs], stretch[hubs] = 0, 1
    rows[-1, OFFSET] += shift
    rows[:, [LOCATION, OFFSET]] /= stretch
    typical = np.exp(nesting.values(np.zeros((1, shift.size))) @ rows[:, LOG_SCALE])
    reach = np.abs(rows[:, LOG_SCALE]) + np.abs(rows[:, OFFSET] + rows[:, LOCATION] / typical)
    kept = (reach.max(axis=1) > _SLIGHT) | (nesting.hubs < 0)
    return replace(
        inner,
        centre=nesting.centre,
        scale=nesting.scale * stretch,
        hubs=nesting.hubs[kept],
        dependence=rows[kept],
    )
