"""Charts that bend: each coordinate's shift and log scale are sparse regressions on earlier ones.

The regressions are tried in two frames: the model's own coordinates, where funnels are sparse, and one
turned so that directions which others predict come last, which straightens a curved mode at any angle.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import ABSENT, HINGE, SCALE, SHIFT, SKEW, TAIL, Chart, usual_degrees_of_freedom

LARGEST_BENT = 512
# The turned frame needs every product of two coordinates.
LARGEST_TURNED = 32
_MOST_PARENTS = 5
_MOST_STATES = 4000

Feature = tuple[int, int]
Term = tuple[tuple[int, int, int, int], float]
_CONSTANT: Feature = (ABSENT, ABSENT)


def bent_charts(states: Matrix, count: float) -> Iterator[Chart]:
    """Give candidates for a bent chart, from states that are worth `count` independent ones."""
    states = states[:: 1 + len(states) // (_MOST_STATES + 1)]
    count, dimension = min(count, len(states)), states.shape[1]
    if dimension > LARGEST_BENT or count < 40:
        return
    centre, scale = states.mean(axis=0), states.std(axis=0)
    standard = (states - centre) / scale
    degrees_of_freedom = usual_degrees_of_freedom(dimension)
    with np.errstate(all="ignore"):
        plain = Chart(centre, scale, degrees_of_freedom)
        yield _bent(plain, standard, _sparse_parents(standard, count), count)
        if 1 < dimension <= LARGEST_TURNED and count > 0.7 * dimension**2:
            axes, free = _turned_frame(standard, count)
            if free < dimension:
                axes = _sharpened(axes, standard, free)
                turned = np.linalg.solve(axes.T, standard.T).T
                parents = {k: list(range(min(k, free) if dimension > 6 else k)) for k in range(dimension)}
                yield _bent(replace(plain, axes=axes), turned, parents, count)


def heavy_tailed_charts(states: Matrix, count: float) -> Iterator[Chart]:
    """A candidate in which coordinates have heavy tails each by itself, as a Student-t's common radius cannot give.

    It rests on quantiles, which a long visit to a tail hardly moves.
    """
    low, lower, centre, upper, high = np.quantile(states, ndtr([-2, -_NEAR, 0, _NEAR, 2]), axis=0)
    if not (upper > lower).all():
        return
    ratios = np.log((high - low) / (upper - lower) * _NEAR / 2)
    noise = 2 / np.sqrt(count)
    # Coordinates that differ by no more than noise share one tail.
    ratios = ratios.mean() + (ratios - ratios.mean()) * max(0, 1 - noise**2 / max(ratios.var(), 1e-300))
    heavy = np.flatnonzero(ratios > 0.15 + noise / np.sqrt(ratios.size))
    if heavy.size:
        tails, scale = np.interp(ratios[heavy], _TAIL_RATIOS, _TAILS), (upper - lower) / (2 * _NEAR)
        scale[heavy] *= _NEAR * tails / np.sinh(_NEAR * tails)
        terms = np.array([(TAIL, index, *_CONSTANT) for index in heavy], np.int64)
        yield Chart(centre, scale, usual_degrees_of_freedom(centre.size), terms=terms, coefficients=tails)


def _standardised(columns: Matrix) -> Matrix:
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-300)


def _sparse_parents(standard: Matrix, count: float) -> dict[int, list[int]]:
    """The coordinates in order, causes before effects, each with the earlier ones that it depends on most."""
    size, dimension = standard.shape
    linear = standard.T @ standard / size
    # Entry [j, a] is the nats gained by letting j's shift depend on a², or j's log scale on a.
    squares = _standardised(standard**2 - standard * (standard**3).mean(axis=0))
    shift_gain = -0.5 * np.log1p(-np.minimum((standard.T @ squares / size) ** 2, 0.999))
    log_sizes = np.log(np.abs(standard - np.median(standard, axis=0)) + 0.02)
    scale_gain = 0.5 * ((log_sizes - log_sizes.mean(axis=0)).T @ standard / size) ** 2
    linear_gain = -0.5 * np.log1p(-np.minimum(linear**2, 0.999))
    noise = (2 + np.log(dimension)) / count
    curved = np.maximum(shift_gain + scale_gain - 2 * noise, 0)
    order = np.argsort(curved.sum(axis=1) - curved.sum(axis=0), kind="stable")
    gains = curved + np.maximum(linear_gain - noise, 0)
    parents = {}
    for place, index in enumerate(order):
        earlier = order[:place][np.argsort(-gains[index, order[:place]], kind="stable")][:_MOST_PARENTS]
        parents[int(index)] = [
            int(a) for a in earlier if gains[index, a] > 0 or dimension <= _MOST_PARENTS + 1
        ]
    return parents


def _turned_frame(standard: Matrix, count: float) -> tuple[Matrix, int]:
    """Whitened axes, sorted by how well products of coordinates predict them, and how many lead."""
    size, dimension = standard.shape
    variances, vectors = np.linalg.eigh(standard.T @ standard / size)
    whitening = vectors / np.sqrt(np.maximum(variances, 1e-14))
    white = standard @ whitening
    first, second = np.triu_indices(dimension)
    products = _standardised(white[:, first] * white[:, second])
    gram, cross = products.T @ products / size, products.T @ white / size
    gram[np.diag_indices_from(gram)] += 1e-6
    explained, turn = np.linalg.eigh(cross.T @ np.linalg.solve(gram, cross))
    gains = -0.5 * np.log1p(-np.minimum(explained, 1 - 1e-9))
    axes = np.linalg.inv(whitening @ turn)
    if gains[-1] < first.size / count + 0.02:
        return axes, dimension
    return axes, int(np.argmax(np.diff(np.sqrt(gains)))) + 1


def _sharpened(axes: Matrix, standard: Matrix, free: int) -> Matrix:
    """Shear the leading coordinates, by Gauss-Newton steps, until they predict the others best.

    A thin mode forgives less error in the frame than moments alone can reach.
    """
    size, dimension = standard.shape
    first, second = np.triu_indices(free)
    frame = np.linalg.inv(axes)
    for turn in range(5):
        leading, rest = np.hsplit(standard @ frame, [free])
        design = np.column_stack([leading[:, first] * leading[:, second], leading, np.ones(size)])
        slopes = np.linalg.lstsq(design.T @ design, design.T @ rest)[0]
        residuals = rest - design @ slopes
        variances, vectors = np.linalg.eigh(residuals.T @ residuals / size)
        if turn == 4:
            frame[:, free:] = frame[:, free:] @ vectors
            break
        whitening = vectors / np.sqrt(np.maximum(variances, 1e-12))
        curvatures = np.zeros((free, free, dimension - free))
        curvatures[first, second] = slopes[: first.size] @ whitening
        # Entry [n, i, k] is how fast prediction k changes with leading coordinate i at state n.
        rates = np.tensordot(leading, curvatures + curvatures.transpose(1, 0, 2), 1)
        squares = rates @ rates.transpose(0, 2, 1), rest[:, :, None] * rest[:, None]
        gram = np.einsum("nij,nkl->ikjl", *squares, optimize=True)
        pull = np.einsum("nik,nk->ni", rates, residuals @ whitening).T @ rest
        shear = np.linalg.solve(gram.reshape(pull.size, -1) + size * np.eye(pull.size), pull.ravel())
        frame[:, :free] += frame[:, free:] @ shear.reshape(pull.shape).T
    return np.linalg.inv(frame / (standard @ frame).std(axis=0))


def _bent(chart: Chart, points: Matrix, parents: dict[int, list[int]], count: float) -> Chart:
    columns = np.ascontiguousarray(points.T)
    terms: list[Term] = []
    designs: dict[tuple[int, ...], tuple[list[Feature], Matrix]] = {}
    for index, own in parents.items():
        key = tuple(own)
        if key not in designs:
            features = [_CONSTANT, *((a, b) for a in own for b in (ABSENT, HINGE))]
            features += [(a, b) for a in own for b in own if b <= a]
            designs = {key: (features, np.array([_column(columns, feature) for feature in features]))}
        terms += _fit_coordinate(index, columns[index], *designs[key], 1 + 2 * len(own), count)
    return replace(
        chart,
        terms=np.array([term for term, _ in terms], np.int64).reshape(-1, 4),
        coefficients=np.array([coefficient for _, coefficient in terms], float),
    )


def _column(columns: Matrix, feature: Feature) -> Vector:
    first, second = feature
    if first == ABSENT:
        return np.ones(columns.shape[1])
    if second == HINGE:
        return np.sqrt(1 + columns[first] ** 2)
    return columns[first] if second == ABSENT else columns[first] * columns[second]


def _fit_coordinate(
    index: int, values: Vector, features: list[Feature], design: Matrix, gentle: int, count: float
) -> list[Term]:
    """Fit one coordinate's terms. Only the first `gentle` features, which grow linearly at most, enter its scale."""
    residuals, terms = values, list[Term]()
    if len(features) > 1:
        spread, scales, log_slopes = np.ones(values.size), [0], np.zeros(1)
        for turn in range(4):
            shifts, slopes = _regress(design, values, spread**-2, count)
            residuals = values - slopes @ design[shifts]
            if turn < 3:
                scales, log_slopes = _regress_log_scale(design[:gentle], residuals, count)
                spread = np.exp(log_slopes @ design[scales])
            if len(scales) == 1:
                break
        residuals = residuals / spread
        terms = [((SCALE, index, *features[k]), c) for k, c in zip(scales, log_slopes, strict=True)]
        terms += [((SHIFT, index, *features[k]), c) for k, c in zip(shifts, slopes, strict=True)]
    skewness = float(np.mean(_standardised(residuals[:, None]) ** 3))
    if abs(skewness) > 0.1 + 2.5 * np.sqrt(6 / count):
        skew = float(np.interp(skewness, _SKEWNESSES, _SKEWS))
        mean, deviation = np.interp(skew, _SKEWS, _SKEWED_MEANS), np.interp(skew, _SKEWS, _SKEWED_DEVIATIONS)
        terms = [
            ((SKEW, index, *_CONSTANT), skew),
            ((SHIFT, index, *_CONSTANT), -mean),
            ((SCALE, index, *_CONSTANT), -np.log(deviation)),
            *terms,
        ]
    return terms if np.isfinite([coefficient for _, coefficient in terms]).all() else []


def _select(gram: Matrix, cross: Vector, total: float, count: float) -> list[int]:
    """Forward selection after the constant, while a feature gains more than chance would give the best."""
    gram, cross, floor = gram.copy(), cross.copy(), 1e-9 * np.diag(gram)
    chosen, best = [], 0
    while True:
        chosen.append(best)
        pivot = gram[best] / gram[best, best]
        total -= cross[best] ** 2 / gram[best, best]
        cross -= pivot * cross[best]
        gram -= np.outer(pivot, gram[best])
        gains = np.where(np.diag(gram) > floor, cross**2 / np.diag(gram), 0.0)
        best = int(np.argmax(gains))
        if not count * gains[best] > (4 + np.log(cross.size)) * total or len(chosen) > count / 5:
            return chosen


def _regress(design: Matrix, values: Vector, weights: Vector, count: float) -> tuple[list[int], Vector]:
    weighted = design * weights
    gram, cross = weighted @ design.T, weighted @ values
    chosen = _select(gram, cross, float(weights @ values**2), count)
    if not np.isfinite(gram).all():
        return chosen, cross[chosen]
    return chosen, np.linalg.lstsq(gram[np.ix_(chosen, chosen)], cross[chosen])[0]


def _regress_log_scale(design: Matrix, residuals: Vector, count: float) -> tuple[list[int], Vector]:
    log_sizes = np.log(np.abs(residuals) + 1e-3 * np.median(np.abs(residuals)) + 1e-300)
    chosen, slopes = _regress(design, log_sizes, np.ones(residuals.size), count)
    design = design[chosen]
    projector = np.linalg.pinv(design @ design.T) @ design
    # Fisher scoring of the Gaussian likelihood, from the start that the logs give.
    for step in range(4):
        squares = (residuals * np.exp(-slopes @ design)) ** 2
        slopes[0] += 0.5 * np.log(squares.mean())
        if step < 3:
            slopes += 0.4 * projector @ np.minimum(squares / squares.mean() - 1, 20)
    return chosen, slopes


def _moments_of_skewed_normal(skews: Vector) -> tuple[Vector, Vector, Vector]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    weights = weights / weights.sum()
    skewed = nodes + skews[:, None] * (np.sqrt(1 + nodes**2) - 1)
    centred = skewed - (skewed @ weights)[:, None]
    deviations = np.sqrt(centred**2 @ weights)
    return skewed @ weights, deviations, centred**3 @ weights / deviations**3


_SKEWS = np.linspace(-0.85, 0.85, 35)
_SKEWED_MEANS, _SKEWED_DEVIATIONS, _SKEWNESSES = _moments_of_skewed_normal(_SKEWS)
# In standard deviations, the inner pair of quantiles that a tail is measured against.
_NEAR = 0.7
_TAILS = np.linspace(0.05, 2.5, 50)
_TAIL_RATIOS = np.log(np.sinh(2 * _TAILS) / np.sinh(_NEAR * _TAILS) * _NEAR / 2)
