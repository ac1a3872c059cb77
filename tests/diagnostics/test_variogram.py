import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from dask_whiten.diagnostics import variogram

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def field(n):
    rng = np.random.default_rng(0)
    lon, lat = rng.random((2, n))
    return pd.DataFrame({"lon": lon, "lat": lat, "z": np.sin(9 * lon) + rng.normal(0, 0.3, n)})


@pytest.mark.parametrize("coords", [["lon", "lat"], ["lon"]])
def test_small_data_uses_every_pair(coords):
    frame = field(500)
    frame[["lon", "lat"]] = (frame[["lon", "lat"]] * 16).round()  # piles, and pairs on the edges
    edges = [0, 0.5, 0.7, 1, 2, 5, 9]
    found = variogram(frame, coords, "z", bins=edges, tile_size=60)
    pairs = pd.DataFrame({"d": pdist(frame[coords]), "g": pdist(frame[["z"]]) ** 2 / 2})
    groups = pairs.groupby(pd.cut(pairs.d, edges, include_lowest=True), observed=False)
    np.testing.assert_array_equal(found.n_pairs, groups.size())
    np.testing.assert_allclose(found[["distance", "semivariance"]], groups.mean(), rtol=1e-12)
    assert found.semivariance.isna().tolist() == [False, True, False, False, False, False]


@pytest.mark.slow
def test_large_data_is_sampled_without_bias_at_short_and_long_distances():
    frame = field(120_000)
    frame.loc[:60_000, ["lon", "lat", "z"]] *= 0.5  # a denser and calmer corner
    edges = [0, 0.0005, 0.02, 0.2, 0.5]
    found = variogram(frame, values="z", bins=edges, tile_size=40_000)
    assert found.n_pairs.between(5_000, 2_000_000).all()
    points, z = frame[["lon", "lat"]].to_numpy(), frame.z.to_numpy()
    close = KDTree(points).query_pairs(edges[1], output_type="ndarray").T
    a, b = np.random.default_rng(1).integers(len(z), size=(2, 3_000_000))
    place = np.searchsorted(edges, np.linalg.norm(points[a] - points[b], axis=1)) - 1
    expected = [np.mean((z[close[0]] - z[close[1]]) ** 2) / 2]
    expected += [np.mean((z[a] - z[b])[place == k] ** 2) / 2 for k in (1, 2, 3)]
    np.testing.assert_allclose(found.semivariance, expected, rtol=0.05)


def test_partitioning_changes_nothing():
    frame = field(2500)
    expected = variogram(frame, values="z", tile_size=700)
    found = variogram(dd.from_pandas(frame, npartitions=5), values="z", tile_size=700)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert found.upper.iloc[-1] == pytest.approx(111.2 * 2**0.5 / 3, rel=0.01)  # km


def test_the_sphere_measures_km_across_the_date_line():
    frame = pd.DataFrame({"lon": [179.5, -179.5], "lat": 0.0, "z": [1.0, 3.0]})
    found = variogram(frame, values="z", metric="sphere", bins=1, max_distance=200).iloc[0]
    assert (found.distance, found.semivariance) == pytest.approx((111.19, 2), abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 0}, "bins must be"),
        ({"bins": [0, 2, 1]}, "rising"),
        ({"bins": [0, 1], "max_distance": 1}, "Leave out max_distance"),
        ({"max_distance": -1}, "above 0"),
        ({"coords": "spot"}, "one location"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        variogram(field(10).assign(spot=1.0), values="z", **options)
