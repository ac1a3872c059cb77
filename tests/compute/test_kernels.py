"""The compiled kernels. These also run with the compiler off, which catches stray reads."""

import mpmath
import numba
import numpy as np
import pytest

from dask_whiten._compute import batches, correlation, jit, matrix, order, search, solve, tree
from tests import oracles


@pytest.mark.parametrize("n", [1, 16, 17, 129, 700])
def test_spatial_order_is_a_permutation_into_compact_leaves(n):
    points = oracles.pattern("uniform", n)
    arranged = tree.spatial_order(points)
    assert sorted(arranged) == list(range(n))
    boxes = [np.ptp(points[arranged[k : k + 16]], axis=0).prod() for k in range(0, n, 16)]
    assert sum(boxes) <= 1


@pytest.mark.parametrize("d", [2, 3, 5])
def test_levels_give_the_textbook_order(d):
    points, position = np.random.default_rng(d).random((200, d)), np.arange(200)
    level = order.textbook_levels(points, position)
    np.testing.assert_array_equal(order.sort_keys(level, position), oracles.textbook_maxmin(points))


@pytest.mark.parametrize("name", ["grid", "coincident"])
def test_with_ties_each_pick_is_still_a_farthest_point(name):
    points, position = oracles.pattern(name, 150), np.arange(150)
    picks = order.sort_keys(order.textbook_levels(points, position), position)
    distances = oracles.squared_distances(points[picks], points[picks])
    for k in range(1, 150):
        gaps = distances[k:, :k].min(axis=1)
        assert gaps[0] == gaps.max()


def test_keys_sort_by_level_then_hash():
    level, position = np.random.default_rng(0).integers(9, size=300) / 2, np.arange(300) * 7
    expected = np.lexsort([order.scramble(position), -level])
    np.testing.assert_array_equal(order.sort_keys(level, position), expected)


@pytest.mark.parametrize("m", [1, 7, 50])
@pytest.mark.parametrize("name", oracles.PATTERNS)
def test_search_equals_brute_force(name, m):
    points = oracles.pattern(name, 160)
    points = points[tree.spatial_order(points)]
    rank = np.random.default_rng(m).permutation(160)
    found, _ = search.nearest(points, rank, points, rank, m, own=m != 7)
    np.testing.assert_array_equal(found, oracles.brute_neighbors(points, np.argsort(rank), m))


@pytest.mark.parametrize("m", [3, 20])
def test_rows_under_a_pile_are_left_out_of_the_search(m):
    points = oracles.pattern("coincident", 400)
    points, rank = points[tree.spatial_order(points)], np.random.default_rng(m).permutation(400)
    assert search._buried(points, rank, m).sum() > 100
    found, _ = search.nearest(points, rank, points, rank, m, own=True)
    np.testing.assert_array_equal(found, oracles.brute_neighbors(points, np.argsort(rank), m))


def test_search_respects_bounds_in_five_dimensions():
    random = np.random.default_rng(0)
    points, queries, rank = random.random((150, 5)), random.random((40, 5)), np.arange(150)
    expected = oracles.brute_neighbors(points, rank, 6, queries)
    gaps = np.take_along_axis(oracles.squared_distances(queries, points), expected, 1)
    found, radius = search.nearest(points, rank, queries, np.full(40, 150), 6)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(radius, gaps[:, -1])
    found, _ = search.nearest(points, rank, queries, np.full(40, 150), 6, gaps[:, 2].copy())
    np.testing.assert_array_equal(found, np.where(np.arange(6) < 3, expected, -1))


@numba.njit
def correlate(buffer, family, scale, table):
    correlation.correlate(buffer, len(buffer), family, scale, table, 1.0)


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 1.0, 1.5, 2.1, 2.5, 7.0, 50.0])
def test_matern_matches_arbitrary_precision(nu):
    random = np.random.default_rng(0)
    t = np.concatenate(
        [10 ** random.uniform(-40, 0, 22), random.uniform(0, 40, 30), [90, 300, 1e9]]
    )
    buffer = np.append(3 * t, 0.0) ** 2
    correlate(buffer, *correlation.make_curve(nu, 3.0))
    with mpmath.workdps(30):
        scale = 2 ** (1 - mpmath.mpf(nu)) / mpmath.gamma(nu)
        expected = [float(scale * mpmath.mpf(x) ** nu * mpmath.besselk(nu, x)) for x in t]
    np.testing.assert_allclose(buffer, [*expected, 1.0], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("m", "d", "n_columns", "nu"),
    [
        (1, 2, 0, 0.5),
        (6, 3, 9, None),
        (9, 2, 20, 0.8),
        (12, 5, 1, 2.5),
        (39, 2, 1, 0.5),
        (46, 2, 1, 1.5),
    ],
)
def test_solve_matches_lapack(m, d, n_columns, nu):
    random, n = np.random.default_rng(m), max(21, m + 3)
    points, noise = random.random((n, d)), random.random(n) / 10
    values = solve.padded_values(n, n_columns)
    values[:n] = random.normal(size=(n, n_columns))
    neighbors = oracles.brute_neighbors(points, np.arange(n), m).astype(np.int32)
    model = solve.Correlation(0.9, correlation.make_curve(nu, 0.7), None)
    known, queries = solve.Rows(points, values, noise), solve.Rows(points, values[:n], noise)
    place = np.arange(n, dtype=np.int32)
    result, n_jittered, *_ = solve.condition(model, known, queries, neighbors, place)

    matrix = oracles.correlation(points, 0.7, 0.1, nu) + np.diag(noise)
    columns = np.column_stack([np.ones(n), values[:n]])
    for i, near in enumerate(neighbors):
        near = near[near >= 0]
        b = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, i])
        v = matrix[i, i] - b @ matrix[near, i]
        expected = [*(columns[i] - b @ columns[near]) / np.sqrt(v), v]
        np.testing.assert_allclose(result[i], expected, atol=1e-12)
    assert n_jittered == 0


@pytest.mark.parametrize("m", [5, 30, 41])
def test_the_factor_has_the_same_bits_with_few_registers_or_many(monkeypatch, m):
    if not numba.config.DISABLE_JIT:
        pytest.skip("compiled code has one of the two; this runs with the compiler off")
    points, none = oracles.pattern("uniform", 50), np.empty(0)
    known = solve.Rows(points[:-8], solve.padded_values(42, 0), none)
    queries = solve.Rows(points[-8:], np.empty((8, 0)), none)
    model = matrix.Correlation(0.9, correlation.make_curve(0.5, 0.3), None)
    neighbors, blocks = np.tile(np.arange(m, dtype=np.int32), (8, 1)), []
    for has_room in (False, True):
        (kernel,) = jit.variants([batches.solve_batches], "_test", {"HAS_ROOM": has_room})
        monkeypatch.setattr(solve, "solve_stationary", kernel)
        blocks.append(solve.condition(model, known, queries, neighbors, np.arange(8)).block)
    np.testing.assert_array_equal(*blocks)
