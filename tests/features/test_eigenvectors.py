import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from sklearn.decomposition import KernelPCA

from dask_whiten.features import Eigenvectors

POINTS = np.random.default_rng(0).random((500, 2)) * [1.6, 1]


def dense_eigenpairs(points, reach, number):
    centring = np.eye(len(points)) - 1 / len(points)
    values, vectors = np.linalg.eigh(centring @ np.exp(-cdist(points, points) / reach) @ centring)
    return values[::-1][:number], vectors[:, ::-1][:, :number]


@pytest.mark.parametrize(
    "points",
    [
        POINTS[:80],
        np.vstack([POINTS[:60], POINTS[:20], POINTS[:20]]),
        np.vstack([POINTS[:60], POINTS[:5] + 1e-13]),
        POINTS[:50, :1] * [1, 2],
        POINTS[:80] * 1000 + 5e6,
    ],
    ids=["scattered", "repeated", "nearly repeated", "collinear", "metres"],
)
def test_small_data_match_a_dense_decomposition(points):
    model = Eigenvectors((0, 1), n_components=20)
    found = model.fit_transform(points)
    assert model.range_ == pytest.approx(minimum_spanning_tree(cdist(points, points)).max())
    values, vectors = dense_eigenpairs(points, model.range_, 20)
    np.testing.assert_allclose(model.eigenvalues_, values, rtol=1e-9)
    np.testing.assert_allclose(found * np.sign((found * vectors).sum(axis=0)), vectors, atol=1e-8)


def test_new_points_match_kernel_principal_components():
    train, new = POINTS[:80], POINTS[80:120] * 1.2
    found = Eigenvectors((0, 1), n_components=10, range=0.3).fit(train).transform(new)
    oracle = KernelPCA(10, kernel="precomputed").fit(np.exp(-cdist(train, train) / 0.3))
    expected = oracle.transform(np.exp(-cdist(new, train) / 0.3)) / np.sqrt(oracle.eigenvalues_)
    np.testing.assert_allclose(np.abs(found), np.abs(expected), atol=1e-10)


def test_nystrom_vectors_are_orthonormal_and_near_the_exact_ones():
    model = Eigenvectors((0, 1), n_components=10, n_knots=100)
    found = model.fit_transform(POINTS)
    assert model.knots_.shape == (100, 2)
    np.testing.assert_allclose(found.T @ found, np.eye(10), atol=1e-10)
    np.testing.assert_allclose(found.mean(axis=0), 0, atol=1e-12)
    exact = dense_eigenpairs(POINTS, model.range_, 10)[1]
    assert np.linalg.norm(exact.T @ found, axis=0).min() > 0.99


def test_partitioning_changes_neither_the_sample_nor_the_result():
    table = pd.DataFrame(POINTS, columns=["lon", "lat"]).assign(soil="clay")
    expected = Eigenvectors(n_knots=12).fit_transform(table)
    found = Eigenvectors(n_knots=12).fit_transform(dd.from_pandas(table, npartitions=11))
    assert isinstance(found, dd.DataFrame)
    assert list(expected) == ["soil", *(f"ev{i}" for i in range(1, 12))]
    pd.testing.assert_frame_equal(found.compute(), expected, check_dtype=False, atol=1e-10)


def test_a_missing_coordinate_is_dropped_in_fit_and_nan_in_transform():
    with pytest.warns(UserWarning, match="1 row in 'x0'"):
        found = Eigenvectors((0, 1)).fit_transform(np.vstack([[np.nan, 0], POINTS[:30]]))
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1:], Eigenvectors((0, 1)).fit_transform(POINTS[:30]))


@pytest.mark.parametrize("coords", [["lon", "lat"], ["lat", "lon"]])
def test_longitude_and_latitude_use_chords_in_km(coords):
    table = pd.DataFrame(POINTS[:80] * [225, 30] + [0, 60], columns=["lon", "lat"])
    lon, lat = np.radians(table.to_numpy()).T
    space = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    model = Eigenvectors(coords, n_components=10).fit(table)
    assert model.range_ == pytest.approx(minimum_spanning_tree(cdist(space, space)).max())
    found = model.transform(table.assign(lon=table["lon"] - 360)).to_numpy()
    vectors = dense_eigenpairs(space, model.range_, 10)[1]
    np.testing.assert_allclose(np.abs(found), np.abs(vectors), atol=1e-7)
    np.testing.assert_allclose(np.sort(model.knots_, axis=0), np.sort(table[coords], axis=0))


def test_a_range_is_in_degrees_only_where_a_plane_is_sound():
    near = pd.DataFrame(POINTS[:50], columns=["lon", "lat"])
    expected = Eigenvectors(range=0.3, metric="euclidean").fit_transform(near)
    pd.testing.assert_frame_equal(Eigenvectors(range=0.3).fit_transform(near), expected)
    with pytest.raises(ValueError, match=r"metric='sphere'.*metric='euclidean'"):
        Eigenvectors(range=10).fit(near * 80)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="single location"):
        Eigenvectors((0, 1)).fit(np.ones((5, 2)))
    with pytest.raises(ValueError, match="range must be"):
        Eigenvectors((0, 1), range=0).fit(POINTS)
    with pytest.warns(UserWarning, match="Raise range or n_knots"):
        Eigenvectors((0, 1), range=0.01, n_knots=20).fit(POINTS)
