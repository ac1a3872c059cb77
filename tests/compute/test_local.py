"""The solve with a kernel for each row. This also runs with the compiler off."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_whiten._compute.local import Sites, solve_local
from tests.fields import random_kernels
from tests.oracles import local_covariance


@pytest.mark.parametrize("case", ["plane", "noise", "sphere"])
def test_weights_variances_and_innovations_are_those_of_dense_algebra(case):
    random, sphere = np.random.default_rng(0), case == "sphere"
    points, noise = random.random((31, 2 + sphere)), random.random((31, 2))
    if sphere:
        points *= 6371 / np.linalg.norm(points, axis=1, keepdims=True)
    noise[20:, 1] = 1.0  # only known rows are pooled, and so have a share of the nugget
    if case != "noise":
        noise = np.empty((0, 2))
    kernels = random_kernels(11, 2 + sphere, 2000 if sphere else 0.3, random)
    values = random.normal(size=20)
    neighbors = np.argsort(cdist(points[20:], points[:20]))[:, :7].astype(np.int32)
    neighbors[3, 4:] = neighbors[9] = -1
    sides = Sites(points[:20], noise[:20]), Sites(points[20:], noise[20:])
    found = solve_local(kernels, *sides, neighbors, sphere, values)
    assert found.n_jittered == 0
    for i, (kernel, own) in enumerate(zip(kernels, neighbors, strict=True)):
        rows, m = [*own[own >= 0], 20 + i], (own >= 0).sum()
        K = local_covariance(kernel, points[rows], sphere)
        if len(noise):
            K += np.diag(noise[rows, 0] + kernel[0] * (noise[rows, 1] - 1))
        b, lower = np.linalg.solve(K[:m, :m], K[:m, m]), np.linalg.cholesky(K[:m, :m])
        np.testing.assert_allclose(found.weights[i], np.pad(b, (0, 7 - m)), atol=1e-9)
        assert found.v[i] == pytest.approx(K[m, m] - K[m, :m] @ b)
        surprises = np.linalg.solve(lower, values[rows[:m]]) * np.diag(lower)
        np.testing.assert_allclose(found.innovations[i, :, :m], [surprises, np.diag(lower) ** 2])


def test_a_singular_matrix_is_jittered_and_counted():
    points, none = np.array([[0.0, 0], [0, 0], [1, 0]]), np.empty((0, 2))
    kernel, neighbors = np.array([[0.0, 1, 0, 0, 1, 0, 0, 1]]), np.array([[0, 1], [0, 2]], np.int32)
    found = solve_local(kernel, Sites(points, none), Sites(np.ones((2, 2)), none), neighbors, False)
    assert found.n_jittered == 1
    np.testing.assert_allclose(found.weights[0], np.exp(-np.sqrt(2)) / 2, rtol=1e-4)


@pytest.mark.parametrize("d", [2, 3])
def test_the_derivatives_are_the_limits_of_differences(d):
    random = np.random.default_rng(0)
    known, queries = (Sites(random.random((n, d)), np.empty((0, 2))) for n in (40, 11))
    values, kernels = random.normal(size=40), random_kernels(11, d, 0.3, random)
    neighbors = np.argsort(cdist(queries.points, known.points))[:, :9].astype(np.int32)
    neighbors[3, 4:] = -1
    found = solve_local(kernels, known, queries, neighbors, False, values, True)

    def moves():
        yield 0, kernels[:, 0]
        for at in (1, 4 + d * d):
            yield at, kernels[:, at]
            yield at + 2, 1.0
            matrix = slice(at + 3, at + 3 + d * d)
            for i, j in zip(*np.tril_indices(d), strict=True):
                S = np.zeros((d, d))
                S[i, j] = S[j, i] = 1
                yield matrix, (S @ kernels[:, matrix].reshape(-1, d, d)).reshape(11, -1)

    for derivatives, (where, change) in zip(found.derivatives.T, moves(), strict=True):
        moved = kernels.copy()
        moved[:, where] += 1e-7 * change
        other = solve_local(moved, known, queries, neighbors, False)
        differences = (
            other.v - found.v,
            ((other.weights - found.weights) * values[neighbors]).sum(1),
        )
        np.testing.assert_allclose(np.divide(differences, 1e-7), derivatives, rtol=1e-3, atol=1e-6)
