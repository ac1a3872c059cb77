"""The promise on rounding in single precision. This also runs with the compiler off."""

import numba
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_whiten._compute.sharing import Factors, SharedSets, condition_shared
from dask_whiten._compute.solve import OwnKernels, Rows, condition, with_padding
from tests.oracles import local_covariance

N_KNOWN, N_QUERIES = 70, 16
SEEDS = range(4 if numba.config.DISABLE_JIT else 150)
BOUND = 0.02  # as docs/algorithm.md states it


def drawn(seed):
    """Return a hard kernel, and points of which some nearly repeat others. The last are queries."""
    random = np.random.default_rng(seed)
    d, unit = random.integers(2, 4), 10 ** random.uniform(-6, 6)
    points = random.random((N_KNOWN + N_QUERIES, d))
    copies = random.choice(len(points), (2, random.choice([0, 2, 20])), replace=False)
    nudges = random.normal(size=(copies.shape[1], d)) * 10 ** random.uniform(-7, -1)
    points[copies[0]] = points[copies[1]] + nudges
    kernel = [10 ** random.uniform(-9, -1)]
    for _ in range(random.integers(1, 4)):
        linear, square = [(0, 0), (1, 0), (1, 0.2), (1, 1 / 3)][random.integers(4)]
        matrix = (np.eye(d) + 0.3 * random.normal(size=(d, d))) * 10 ** random.uniform(-2, 2)
        kernel += [10 ** random.uniform(-3, 0), linear, square, *matrix.ravel() / unit]
    return np.array(kernel), (points + 1e3 * random.normal(size=d)) * unit, random


def sides(points):
    """The known values are the identity, so a block holds each known row's weight."""
    known = Rows(points[:N_KNOWN], with_padding(np.eye(N_KNOWN)), np.empty(0))
    return known, Rows(points[N_KNOWN:], np.empty((N_QUERIES, 0)), np.empty(0))


def nearest_sets(points, m):
    return np.argsort(cdist(points[N_KNOWN:], points[:N_KNOWN]))[:, :m].astype(np.int32)


def dense(kernel, points, near, query):
    covariance = local_covariance(kernel, points[[*near, query]], False)
    b = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    return covariance, b, covariance[-1, -1] - b @ covariance[:-1, -1]


def whitening_errors(seed):
    """Yield the deviation of each row's rounding error, for a column that follows the kernel."""
    kernel, points, random = drawn(seed)
    sets, place = nearest_sets(points, random.choice([10, 30, 60])), np.arange(N_QUERIES, dtype="i")
    model = OwnKernels(kernel[None], False, is_single=True)
    for i, row in enumerate(condition(model, *sides(points), sets, place).block):
        covariance, b, v = dense(kernel, points, sets[i], N_KNOWN + i)
        error = np.append(-row[1 + sets[i]], 1) / np.sqrt(row[-1]) - np.append(-b, 1) / np.sqrt(v)
        yield np.sqrt(abs(error @ covariance @ error)), abs(row[-1] / v - 1)


def sharing_errors(seed):
    """Yield the same for a prediction, and the error of v. Both are relative, with a floor."""
    kernel, points, random = drawn(seed)
    near, every = (
        nearest_sets(points, random.choice([10, 30, 60]))[:1],
        np.arange(N_QUERIES, dtype="i"),
    )
    sets = SharedSets(
        points[-N_QUERIES:][:1], near, np.array([0, N_QUERIES]), every, np.ones(N_QUERIES)
    )
    model = OwnKernels(kernel[None], False, is_single=True)
    for i, row in enumerate(condition_shared(model, *sides(points), sets, every, Factors()).block):
        covariance, b, v = dense(kernel, points, near[0], N_KNOWN + i)
        error, floor = row[1 + near[0]] - b, 2.5e-4 * covariance[-1, -1]
        variance = abs(error @ covariance[:-1, :-1] @ error)
        yield np.sqrt(variance / max(v, floor)), abs(row[-1] - v) / max(v, floor)


@pytest.mark.parametrize("errors_of", [whitening_errors, sharing_errors])
def test_rounding_is_within_its_bound(errors_of):
    errors = np.array([error for seed in SEEDS for error in errors_of(seed)])
    assert errors.max() < BOUND
    assert np.median(errors) < 1e-5
    assert np.quantile(errors, 0.8) > 1e-7  # so many rows were solved in single precision


@pytest.mark.parametrize("seed", SEEDS[:20])
def test_a_row_has_the_same_bits_beside_any_others(seed):
    kernel, points, random = drawn(seed)
    (known, queries), sets = sides(points), nearest_sets(points, 12)
    model, place = OwnKernels(kernel[None], False, is_single=True), np.arange(N_QUERIES, dtype="i")
    some = random.permutation(N_QUERIES)[:5]
    few = Rows(queries.points[some], np.empty((5, 0)), np.empty(0))
    np.testing.assert_array_equal(
        condition(model, known, few, sets[some], place[:5]).block,
        condition(model, known, queries, sets, place).block[some],
    )


def test_a_row_with_a_small_pivot_gets_the_bits_of_double_precision():
    points = np.random.default_rng(0).random((N_KNOWN + N_QUERIES, 2))
    points[-3] = points[5] + 1e-7
    sets, place = nearest_sets(points, 12), np.arange(N_QUERIES, dtype="i")
    model = OwnKernels(np.array([[1e-9, 1, 0, 0, 3, 0, 0, 3]]), False)
    double, mixed = (
        condition(model._replace(is_single=is_single), *sides(points), sets, place).block
        for is_single in (False, True)
    )
    assert np.flatnonzero((double == mixed).all(axis=1)).tolist() == [N_QUERIES - 3]
