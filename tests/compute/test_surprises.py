"""The passes along a chain, against dense algebra."""

import numpy as np
from numpy.testing import assert_allclose

from dask_whiten._compute.layers import follow, mixed, surprises

N, N_KNOWN = 30, 8


def chain():
    """Cells after the known ones, each with three earlier neighbours, and their dense weights."""
    random = np.random.default_rng(0)
    order = random.permutation(N)
    cells = order[N_KNOWN:]
    sets = np.array([random.choice(order[:k], 3, False) for k in range(N_KNOWN, N)], np.int32)
    weights, dense = random.normal(0, 0.4, sets.shape).astype(np.float32), np.zeros((N, N))
    dense[cells[:, None], sets] = weights
    return random, (cells, sets, weights), dense


def test_surprises():
    random, links, dense = chain()
    table = random.normal(size=(N, 5)).astype(np.float32)
    assert_allclose(surprises(table, *links), (table - dense @ table)[links[0]], atol=1e-12)


def test_mixed():
    random, rows, layers = np.random.default_rng(0), np.array([7, 2, 4]), np.array([3, 0])
    table, coef = random.normal(size=(9, 5)).astype(np.float32), random.normal(size=(2, 3))
    assert_allclose(mixed(table, rows, layers, coef)[rows, :3], table[rows][:, layers] @ coef)


def test_follow_solves_the_triangular_system():
    random, links, dense = chain()
    values, guides, cells = random.normal(size=N), random.normal(size=(N, 8)), links[0]
    shares, steps = random.random((len(cells), 3)), random.normal(size=len(cells))
    right = values.copy()
    right[cells] = steps + (shares * (guides - dense @ guides)[cells, :3]).sum(axis=1)
    follow(values, *links, guides, shares, steps)
    assert_allclose(values, np.linalg.solve(np.eye(N) - dense, right), atol=1e-10)
