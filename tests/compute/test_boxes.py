"""Boxes of points, and the solve for their members. This also runs with the compiler off."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_whiten._compute.boxes import Lattice, cover, squared_gaps
from dask_whiten._compute.sharing import Factors, SharedSets, condition_shared
from dask_whiten._compute.solve import OwnKernels, Rows, with_padding
from dask_whiten._compute.tree import spatial_order
from tests import oracles
from tests.fields import random_kernels

BALLS, MOST = np.array([1.0, 2.5]), np.array([6, 30])
FLAT = Lattice(
    np.array([-1.1, -0.9]), np.array([4.0, 3.1]), np.full(2, 0.4), np.ones(2), BALLS, MOST
)


def in_order(points):
    return points[spatial_order(points)]


def plain_cover(known, points, centre, sides, n_cuts=0):
    """Yield each box's centre and every point's weight, the lower half of a box first."""
    rise = np.clip((0.9 * sides - np.abs(points - centre)) / (0.8 * sides), 0, 1)
    if not (weights := (3 * rise**2 - 2 * rise**3).prod(axis=1)).any():
        return
    distances = np.linalg.norm(known - centre, axis=1)[:, None] / np.linalg.norm(0.9 * sides)
    if n_cuts == 88 or ((distances < BALLS).sum(axis=0) <= MOST).all():
        yield centre, weights
        return
    step = np.eye(2)[sides.argmax()] * sides / 4
    for sign in (-1, 1):
        yield from plain_cover(known, points, centre + sign * step, sides - 2 * step, n_cuts + 1)


@pytest.mark.parametrize("name", oracles.PATTERNS)
def test_the_boxes_are_those_of_plain_recursion(name):
    known, points = oracles.pattern(name, 150), oracles.pattern("uniform", 25, 1)
    known = known / max(known.max(), 1)
    found = cover(FLAT, in_order(known), points)
    expected = list(plain_cover(known, points, FLAT.corner + FLAT.sides / 2, FLAT.sides))
    np.testing.assert_allclose(found.centres, [centre for centre, _ in expected], atol=1e-12)
    weights = np.zeros((len(expected), len(points)))
    weights[np.repeat(np.arange(len(expected)), np.diff(found.starts)), found.members] = (
        found.weights
    )
    np.testing.assert_allclose(weights, [each for _, each in expected], atol=1e-9)


def test_points_on_a_pile_and_far_outside_the_root_are_covered():
    known = in_order(oracles.pattern("coincident", 100))
    points = np.array([[0.5, 0.5], [1e30, -1e30], [-7, 0.3]])
    found = cover(FLAT, known, points)
    assert (np.bincount(found.members, found.weights) > 0.2).all()
    on_pile = np.repeat(found.centres, np.diff(found.starts), axis=0)[found.members == 0]
    assert np.abs(on_pile - 0.5).max() < 1e-11


def test_the_faces_of_a_sphere_cover_it_without_a_break():
    random = np.random.default_rng(0)
    known = random.normal(size=(200, 3))
    known *= 5 / np.linalg.norm(known, axis=1, keepdims=True)
    sides = np.full(2, 5 * np.pi / 2)
    lattice = Lattice(np.zeros(2), sides, np.full(2, 0.4), np.ones(2), BALLS, MOST, 5.0)
    # A great circle through both poles, and through four corners of the cube.
    turn = np.linspace(0, 2 * np.pi, 721)
    points = 5 * np.column_stack([np.cos(turn) / 2**0.5, np.cos(turn) / 2**0.5, np.sin(turn)])
    found = cover(lattice, in_order(known), points)
    np.testing.assert_allclose(np.linalg.norm(found.centres, axis=1), 5)
    centres = np.repeat(found.centres, np.diff(found.starts), axis=0)
    weights = found.weights / np.bincount(found.members, found.weights)[found.members]
    mean = np.column_stack([np.bincount(found.members, weights * axis) for axis in centres.T])
    assert np.linalg.norm(mean - points, axis=1).max() < 0.4
    step = np.linalg.norm(points[1] - points[0])
    assert np.linalg.norm(np.diff(mean, axis=0), axis=1).max() < 3 * step


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("case", ["plane", "noise", "sphere"])
def test_members_get_the_weighted_mean_of_dense_algebra(case, is_single):
    random, sphere = np.random.default_rng(0), case == "sphere"
    points, (noise, shares) = random.random((55, 2 + sphere)), random.random((2, 55))
    if sphere:
        points *= 6371 / np.linalg.norm(points, axis=1, keepdims=True)
    if case != "noise":
        noise[:], shares[:] = 0.0, 1.0
    shares[20:] = 1.0
    known, queries, centres = np.split(points, [20, 52])
    values = 1e3 + random.normal(size=(52, 17)) * np.geomspace(1e-2, 1e50, 17)
    residuals, logs, bands = random.normal(size=20), random.normal(size=(3, 2)), random.random(32)
    kernels = random_kernels(3, 2 + sphere, 2000 if sphere else 0.3, random)
    neighbors = np.argsort(cdist(centres, known))[:, :7].astype(np.int32)
    neighbors[1, 5:] = -1
    members, starts = np.r_[0:30, 25:32, 3].astype(np.int32), np.array([0, 30, 37, 38])
    weights = random.random(38)
    weights /= np.bincount(members, weights)[members]
    place = random.permutation(32).astype(np.int32)
    found = condition_shared(
        OwnKernels(kernels, sphere, is_single=is_single),
        Rows(known, with_padding(values[:20].copy()), noise[:20]),
        Rows(queries, values[20:, :16].copy(), noise[20:52]),
        SharedSets(centres, neighbors, starts, members, weights),
        place,
        Factors(logs, bands),
        shares[:20],
        residuals,
    )

    b, (v, local_v, log), gaps = np.zeros((32, 20)), np.zeros((3, 32)), []
    for box, i, weight in zip(np.repeat(range(3), np.diff(starts)), members, weights, strict=True):
        near = neighbors[box][neighbors[box] >= 0]
        rows = [*near, 20 + i]
        K = oracles.local_covariance(kernels[box], points[[*rows, 52 + box]], sphere)[:-1, :-1]
        K += np.diag(noise[rows] + kernels[box, 0] * (shares[rows] - 1))
        lower = np.linalg.cholesky(K)
        ratio = np.diag(lower)[:-1] ** 2 / lower[-1, -1] ** 2
        says = (np.minimum(ratio, 1 / ratio) / (1 + np.arange(len(near)) / 6) ** 2)[1:]
        squares = np.linalg.solve(lower[:-1, :-1], residuals[near])[1:] ** 2
        b[i, near] += weight * np.linalg.solve(K[:-1, :-1], K[:-1, -1])
        v[i] += weight * lower[-1, -1] ** 2
        local_v[i] += weight * lower[-1, -1] ** 2 * np.average(squares, weights=says)
        log[i] += weight * np.interp(bands[i], [0, 1], logs[box])
        gaps.append(cdist(queries[[i]], known[near], "sqeuclidean").min())
    v *= np.exp(log)
    whitened = np.column_stack([1 - b.sum(axis=1), (values[20:] - b @ values[:20])[:, :16]])
    expected = np.column_stack([whitened / np.sqrt(v)[:, None], b @ values[:20, 16], v])
    tolerance, size = 1e-4 if is_single else 1e-10, np.abs(expected).max(axis=0)
    np.testing.assert_allclose(found.block[place] / size, expected / size, atol=tolerance)
    np.testing.assert_allclose(found.local_v[place], local_v, rtol=tolerance)
    np.testing.assert_allclose(squared_gaps(known, neighbors, starts, members, queries), gaps)
