"""The root of a sparse precision with a few outer products, against NumPy's dense algebra."""

import numpy as np
import pytest
from scipy import linalg

from pymc_intrepid.approximation import sparsity as layout
from pymc_intrepid.kernels.latent import precision
from tests.kernels.wrapping import for_python

SIZE = 144
LINE = np.eye(12, k=1) + np.eye(12, k=-1)
PATTERNS = {
    "diagonal": lambda rng: np.eye(SIZE),
    "blocks": lambda rng: linalg.block_diag(*np.ones((48, 3, 3))),
    "banded": lambda rng: np.abs(np.subtract.outer(range(SIZE), range(SIZE))) < 4,
    "lattice": lambda rng: np.kron(LINE, np.eye(12)) + np.kron(np.eye(12), LINE),
    "arrow": lambda rng: np.arange(SIZE)[:, None] < np.full(SIZE, 2),
    "random": lambda rng: rng.random((SIZE, SIZE)) < 0.03,
    "dense": lambda rng: np.ones((SIZE, SIZE)),
}


def rooted(matrix, earlier, rank):
    rows, columns = np.nonzero(np.tril(matrix))
    entries = layout.Entries(rows, columns, np.arange(rows.size), np.ones(rows.size))
    sparsity = layout.laid_out(entries, earlier, rank)
    values, spare = np.empty(sparsity.panels.starts[-1] + rank * (SIZE + rank)), np.empty(SIZE**2)
    for_python(precision.assemble)(sparsity, matrix[rows, columns], values)

    def applied(kernel, vector):
        for_python(kernel)(sparsity, values, vector.copy(), out := np.empty(SIZE), spare)
        return out

    return for_python(precision.take_root)(sparsity, values, spare), applied


@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("name", PATTERNS)
def test_it_is_a_root_of_the_precision(name, rank):
    rng = np.random.default_rng(2)
    own = PATTERNS[name](rng) * rng.normal(size=(SIZE, SIZE))
    own = own + own.T + np.diag(1 + np.abs(own + own.T).sum(axis=1))
    directions, core = rng.normal(size=(SIZE, rank)), np.ones((rank, rank)) + np.eye(rank)
    directions[:, 2:] = directions[:, :1][:, : rank // 3]  # Two of them are parallel.
    earlier = np.where((np.arange(SIZE) >= 100) & (rank > 0), np.arange(SIZE) - 2, -1)
    log_determinant, applied = rooted(np.block([[own, directions], [directions.T, core]]), earlier, rank)

    sums = np.linalg.inv(np.eye(SIZE) - (earlier[:, None] == np.arange(SIZE)))
    whole, vector = sums.T @ (own + directions @ core @ directions.T) @ sums, rng.normal(size=SIZE)
    assert 2 * log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])
    offset = applied(precision.colour, vector)
    assert offset @ whole @ offset == pytest.approx(vector @ vector)
    np.testing.assert_allclose(applied(precision.standardise, offset), vector, atol=1e-9)
    np.testing.assert_allclose(applied(precision.whiten, whole @ offset), vector, atol=1e-9)


@pytest.mark.parametrize("name", ["diagonal", "blocks", "dense"])
def test_an_indefinite_matrix_has_no_root(name):
    matrix = 0.001 * PATTERNS[name](None) + np.diag(np.where(np.arange(SIZE) == 70, -1.0, 1.0))
    assert not np.isfinite(rooted(matrix, np.full(SIZE, -1), 0)[0])


def test_a_factor_that_would_fill_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(layout, "MOST_ENTRIES", 1000)
    with pytest.raises(layout.TooDenseError):
        rooted(np.ones((SIZE, SIZE)), np.full(SIZE, -1), 0)
