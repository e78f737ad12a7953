"""Ways to a posterior's answers that need no MCMC: quadrature, weighted nodes and rejection."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

Draws = dict[str, np.ndarray]
Draw = Callable[[int, np.random.Generator], Draws]
# Takes draws with any leading axes, and appends an axis of regions.
Locate = Callable[[Draws], np.ndarray]


@dataclass(frozen=True)
class Answer:
    probabilities: ArrayLike
    log_evidence: float | None = None
    means: Mapping[str, ArrayLike] = field(default_factory=dict)
    variances: Mapping[str, ArrayLike] = field(default_factory=dict)


def both_sides(inside: np.ndarray) -> np.ndarray:
    """A region and its complement."""
    return np.stack([inside, ~inside], axis=-1)


def one_of(labels: np.ndarray, count: int) -> np.ndarray:
    """Regions that are numbered from 0."""
    return labels[..., None] == np.arange(count)


def panel_rule(edges: ArrayLike, order: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and log weights on the panels between edges, along the last axis.

    Put an edge wherever the integrand or a region's indicator jumps.
    """
    ordered = np.sort(edges, axis=-1)[..., None]
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half_widths = np.diff(ordered, axis=-2) / 2
    shape = (*ordered.shape[:-2], -1)
    with np.errstate(divide="ignore"):  # An edge given twice makes a panel of no weight.
        log_weights = np.log(half_widths * weights)
    return (ordered[..., :-1, :] + half_widths * (nodes + 1)).reshape(shape), log_weights.reshape(shape)


def plane_rule(
    first_edges: ArrayLike, second_edges: ArrayLike, order: int = 8
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes of shape (n, 2) and their log weights. The second edges may differ for each first node."""
    first, first_log_weights = panel_rule(first_edges, order)
    second, second_log_weights = panel_rule(second_edges, order)
    nodes = np.stack(np.broadcast_arrays(first[:, None], second), axis=-1)
    return nodes.reshape(-1, 2), (first_log_weights[:, None] + second_log_weights).ravel()


def sum_over_nodes(
    log_masses: np.ndarray, nodes: Draws, locate: Locate, spreads: Draws | None = None
) -> Answer:
    """The answer from nodes whose masses sum to the evidence.

    A variable that was integrated out has its conditional mean in `nodes` and its variance in `spreads`.
    """
    log_evidence = float(logsumexp(log_masses))
    shares = np.exp(log_masses - log_evidence)
    means = {name: np.tensordot(shares, values, 1) for name, values in nodes.items()}
    variances = {
        name: np.tensordot(shares, (values - means[name]) ** 2 + (spreads or {}).get(name, 0.0), 1)
        for name, values in nodes.items()
    }
    return Answer(shares @ locate(nodes), log_evidence, means, variances)


def from_masses(log_masses: np.ndarray) -> Answer:
    """The answer from the masses of regions that do not overlap, and sum to the evidence."""
    return Answer(softmax(log_masses), float(logsumexp(log_masses)))


def draw_by_rejection(
    propose: Callable[[int], np.ndarray],
    log_acceptance: Callable[[np.ndarray], np.ndarray],
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw n times from the density proposal × exp(log_acceptance), where log_acceptance ≤ 0."""
    batch = min(100 * n + 1000, 100_000)
    kept, count = [], 0
    while count < n:
        candidates = propose(batch)
        kept.append(candidates[-rng.standard_exponential(batch) < log_acceptance(candidates)])
        count += len(kept[-1])
    return np.concatenate(kept)[:n]
