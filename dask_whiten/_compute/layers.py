"""Passes along a chain of cells, each of which has earlier neighbours and their weights.

A table has a row for each place and a column for each layer. A neighbour that is not there has the
index 0 and the weight 0.
"""

import numpy as np

from .jit import kernel
from .simd import LANES, fma, load, splat, store


def surprises(
    table: np.ndarray, cells: np.ndarray, neighbors: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return (cells, layers): each cell's value, less the weighted sum of its neighbours'."""
    out = np.empty((len(cells), table.shape[1]))
    _surprises(table, cells, neighbors, weights, out)
    return out


@kernel
def _surprises(
    table: np.ndarray,
    cells: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(cells)):
        row, own = out[i], table[cells[i]]
        for layer in range(len(row)):
            row[layer] = own[layer]
        for k in range(neighbors.shape[1]):
            weight, other = np.float64(weights[i, k]), table[neighbors[i, k]]
            for layer in range(len(row)):
                row[layer] -= weight * other[layer]


def mixed(table: np.ndarray, rows: np.ndarray, layers: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Return ``table[:, layers] @ coef`` at the ``rows``, without BLAS. The others are not set.

    ``coef`` has up to LANES columns, and the result has LANES.
    """
    padded = np.zeros((len(layers), LANES))
    padded[:, : coef.shape[1]] = coef
    out = np.empty((len(table), LANES))
    _mixed(table, rows, layers, padded, out)
    return out


@kernel
def _mixed(
    table: np.ndarray, rows: np.ndarray, layers: np.ndarray, coef: np.ndarray, out: np.ndarray
) -> None:
    # Two rows at a time, since each sum has to wait for its last term.
    for i in range(0, len(rows), 2):
        first, second = rows[i], rows[min(i + 1, len(rows) - 1)]
        of_first = of_second = splat(0.0)
        for k in range(len(layers)):
            factors, layer = load(coef, k * LANES), np.uint64(layers[k])
            of_first = fma(splat(np.float64(table[first, layer])), factors, of_first)
            of_second = fma(splat(np.float64(table[second, layer])), factors, of_second)
        store(out, first * LANES, of_first)
        store(out, second * LANES, of_second)


@kernel
def follow(
    values: np.ndarray,
    cells: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    guides: np.ndarray,
    shares: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Give each of the ``cells``, in turn, the weighted sum of its neighbours' ``values``.

    To that it adds its entry of ``steps``, and its ``shares`` (cells, k) of the surprises of the
    first k columns of ``guides``.
    """
    for i in range(len(cells)):
        total = steps[i]
        for k in range(neighbors.shape[1]):
            total += weights[i, k] * values[np.uint64(neighbors[i, k])]
        for column in range(shares.shape[1]):
            if shares[i, column] != 0.0:
                surprise = guides[cells[i], column]
                for k in range(neighbors.shape[1]):
                    surprise -= weights[i, k] * guides[np.uint64(neighbors[i, k]), column]
                total += shares[i, column] * surprise
        values[cells[i]] = total
