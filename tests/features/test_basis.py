import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from dask_whiten.features import Basis

FORMULAS = {
    "wendland": lambda d: np.where(d < 1, (1 - d) ** 6 * (35 * d**2 + 18 * d + 3) / 3, 0),
    "gaussian": lambda d: np.where(d < 3, np.exp(-(d**2)), 0),
    "bisquare": lambda d: np.where(d < 1, (1 - d**2) ** 2, 0),
}
POINTS = np.random.default_rng(0).random((40, 2)) ** 3 * [300, 2] + [5e6, -1]
TABLE = pd.DataFrame({"lon": POINTS[:, 0], "height": np.arange(40.0), "lat": POINTS[:, 1]})


def dense_basis(points, function):
    unit = (points - POINTS.min(axis=0)) / np.ptp(POINTS, axis=0)
    levels = []
    for side in (10, 19):
        knots = [(u, v) for u in np.linspace(0, 1, side) for v in np.linspace(0, 1, side)]
        levels.append(FORMULAS[function](cdist(unit, knots) / (2.5 / (side - 1))))
    return np.hstack(levels)


@pytest.mark.parametrize("function", FORMULAS)
def test_matches_the_formula_without_its_empty_columns(function):
    used = dense_basis(POINTS, function).any(axis=0)
    new = np.vstack([POINTS, POINTS + np.array([20, 0.1]), [[0, 0]]])
    found = Basis((0, 1), n_levels=2, function=function).fit(POINTS).transform(new)
    assert sparse.issparse(found)
    assert not used.all()
    np.testing.assert_allclose(found.toarray(), dense_basis(new, function)[:, used], atol=1e-12)


def test_has_as_many_functions_as_the_paper():
    line = np.linspace(0, 1, 1000)[:, None]
    grid = np.indices((30, 30)).reshape(2, -1).T
    assert len(Basis(0, n_levels=4).fit(line).knots_) == 139
    assert len(Basis((0, 1)).fit(grid).knots_) == 1830
    assert len(Basis((0, 1), n_levels=4).fit(np.hstack([line, 0 * line])).knots_) == 139


@pytest.mark.parametrize(
    "lazy", [dd.from_pandas(TABLE, npartitions=3), da.from_array(TABLE.values, ((15, 0, 25), 2))]
)
def test_dask_input_gives_the_same_sparse_blocks(lazy):
    expected = Basis().fit_transform(TABLE).toarray()
    found = Basis((0, 2)).fit_transform(lazy)
    assert isinstance(found, da.Array)
    np.testing.assert_array_equal(found.compute().toarray(), expected)
    np.testing.assert_array_equal(expected[:, 0], TABLE["height"])


def test_a_dense_frame_keeps_its_index_and_overwrites_nothing():
    table = TABLE.assign(basis1_1="clay").set_axis([7] * 40)
    basis = Basis(n_levels=1, sparse_output=False)
    found = basis.fit_transform(table)
    assert list(found) == list(basis.get_feature_names_out())
    assert list(found)[:3] == ["height", "basis1_1", "basis1_1_"]
    assert found.index.equals(table.index)


def test_a_missing_coordinate_is_dropped_in_fit_and_nan_in_transform():
    table = TABLE.copy()
    table.loc[3, "lat"] = np.nan
    with pytest.warns(UserWarning, match="1 row in 'lat'"):
        found = Basis().fit_transform(table).toarray()
    assert np.isnan(found[3, 1:]).all()
    expected = Basis().fit_transform(table.dropna()).toarray()
    np.testing.assert_array_equal(np.delete(found, 3, axis=0), expected)


def degrees(west, south, east, north, n=1500):
    lon, height = np.random.default_rng(0).random((2, n))
    low, high = np.sin(np.radians([south, north]))
    lat = np.degrees(np.arcsin(low + height * (high - low)))
    return pd.DataFrame({"lon": (west + lon * (east - west) + 180) % 360 - 180, "lat": lat})


@pytest.mark.parametrize("bounds", [(160, 40, 200, 60), (0, 70, 360, 90), (0, -90, 360, 90)])
def test_the_sphere_has_no_tear_and_no_more_columns(bounds):
    rows = degrees(*bounds)
    basis = Basis(("lat", "lon"), n_levels=2).fit(rows)
    middle = rows["lat"].median()
    west = pd.DataFrame({"lon": [179.999, 190, 0], "lat": [middle, middle, 89.999]})
    east = pd.DataFrame({"lon": [-179.999, -170, 180], "lat": west["lat"]})
    found = basis.transform(west).toarray()
    assert found[:2].max(axis=1).min() > 0.3
    np.testing.assert_allclose(basis.transform(east).toarray(), found, atol=5e-3)
    assert 300 < len(basis.knots_) <= 10**2 + 19**2
    at_knots = basis.transform(pd.DataFrame(basis.knots_[:, ::-1], columns=["lon", "lat"]))
    np.testing.assert_allclose(at_knots.diagonal(), 1)
    lazy = dd.from_pandas(rows.assign(lon=rows["lon"] % 360), npartitions=3)
    again = Basis(n_levels=2).fit(lazy).transform(west).toarray()
    np.testing.assert_allclose(again, found, atol=1e-8)


def test_rows_along_a_meridian_get_one_line_of_knots():
    rows = pd.DataFrame({"lon": 33.3, "lat": np.linspace(10, 50, 200)})
    assert len(Basis(n_levels=2).fit(rows).knots_) == 10 + 19


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({"function": "cubic"}, TABLE, "wendland"),
        ({"n_levels": 9}, TABLE, "Lower n_levels"),
        ({}, TABLE.assign(lat=np.inf), "'lat' holds infinity"),
        ({}, TABLE.assign(lat="north"), "'lat' holds text"),
        ({}, TABLE.assign(lat=pd.Timestamp(0)), "'lat' has type"),
        ({"metric": "flat"}, TABLE, "'euclidean', 'sphere'"),
        ({}, degrees(-120, 0, -100, 9).set_axis(["lat", "lon"], axis=1), "swapped"),
        ({"metric": "sphere"}, TABLE, "longitude is beyond"),
        ({}, TABLE[:0], "no rows"),
    ],
)
def test_mistakes_are_named(options, table, message):
    with pytest.raises(ValueError, match=message):
        Basis(**options).fit(table)
