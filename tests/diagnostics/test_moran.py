import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from dask_whiten.diagnostics import local_moran, moran

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:.*look like longitude"
)
COORDS = ("lon", "lat")


def field(n=400, signal=1.0, seed=0):
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(-180, 180, n), rng.uniform(-89, 89, n)
    z = signal * np.sin(np.radians(2 * lon)) + rng.standard_normal(n)
    return pd.DataFrame({"lon": lon, "lat": lat, "z": z})


def nearest(frame, k, metric="euclidean"):
    points = frame[list(COORDS)].to_numpy()
    if metric == "sphere":
        east, north = np.radians(points.T)
        points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    distance = cdist(points, points)
    np.fill_diagonal(distance, np.inf)
    return np.argsort(distance, axis=1)[:, :k]


def arrays(result):
    return dask.compute(result.statistic, result.p_value, result.cluster, result.row)


@pytest.mark.parametrize(
    ("k", "metric", "tile_size"), [(5, "euclidean", 1000), (1, "euclidean", 40), (12, "sphere", 30)]
)
def test_statistics_match_esda(k, metric, tile_size):
    esda, libpysal = pytest.importorskip("esda"), pytest.importorskip("libpysal")
    frame = field()
    ends = np.arange(0, len(frame) * k + 1, k)
    matrix = sparse.csr_matrix(
        (np.ones(ends[-1]), nearest(frame, k, metric).ravel(), ends), (400, 400)
    )
    weights = libpysal.weights.WSP(matrix).to_W(silence_warnings=True)
    options = {"k": k, "metric": metric, "tile_size": tile_size}

    ours, theirs = (
        moran(frame, COORDS, "z", **options),
        esda.Moran(frame.z, weights, permutations=0),
    )
    assert ours.statistic == pytest.approx(theirs.I, abs=1e-12)
    assert ours.expected == pytest.approx(theirs.EI, abs=1e-12)
    assert ours.z_score == pytest.approx(theirs.z_rand, abs=1e-10)
    normal = moran(frame, COORDS, "z", permutations=0, **options)
    assert normal.p_value == pytest.approx(theirs.p_rand, rel=1e-8)

    statistic, _, cluster, _ = arrays(local_moran(frame, COORDS, "z", permutations=999, **options))
    local = esda.Moran_Local(frame.z.to_numpy(), weights, permutations=0)
    np.testing.assert_allclose(statistic, local.Is, rtol=0, atol=1e-12)
    assert cluster.any()
    np.testing.assert_array_equal(cluster[cluster > 0], local.q[cluster > 0])


def test_permutations_agree_with_the_normal_distribution_and_follow_the_seed():
    frame = field(signal=0.0, seed=3)
    first, again, other = (moran(frame, COORDS, "z", random_state=seed) for seed in (1, 1, 2))
    assert first == again
    assert first.p_value != other.p_value
    assert first.p_value == pytest.approx(
        moran(frame, COORDS, "z", permutations=0).p_value, abs=0.05
    )
    assert moran(field(), COORDS, "z").p_value == 0.001


def test_large_data_takes_the_normal_distribution_and_warns_of_extreme_rows():
    frame = field(30_000, signal=0.0)
    assert moran(frame, COORDS, "z", k=20).permutations == 0
    frame.loc[:2, "z"] = 1e6
    with pytest.warns(UserWarning, match="extreme rows dominate 'z'"):
        moran(frame, COORDS, "z", k=20)


def test_local_p_values_match_every_possible_draw():
    frame = field(9)
    z, neighbors = frame.z.to_numpy(), nearest(frame, 2)
    expected = []
    for i in range(9):
        others = np.delete(z, i)
        sums = (others[:, None] + others)[np.triu_indices(8, 1)]
        own = z[neighbors[i]].sum()
        expected.append(min(1, 2 * min((sums >= own).mean(), (sums <= own).mean())))
    found = local_moran(frame, COORDS, "z", k=2, tile_size=4, metric="euclidean").p_value.compute()
    np.testing.assert_allclose(found, expected, atol=0.03)


def test_partitions_and_tiles_change_nothing_even_with_ties(tmp_path):
    lon, lat = np.divmod(np.arange(400), 20)
    frame = field().assign(lon=lon, lat=lat)
    frame.to_parquet(tmp_path / "in.parquet")
    expected = moran(frame, COORDS, "z", tile_size=70)
    for data in (dd.from_pandas(frame, npartitions=7), tmp_path / "in.parquet"):
        assert moran(data, COORDS, "z", tile_size=70, scratch=tmp_path / "scratch") == expected
    whole = moran(frame, COORDS, "z")
    assert (whole.statistic, whole.z_score) == pytest.approx((expected.statistic, expected.z_score))
    assert whole.p_value == expected.p_value
    one = arrays(local_moran(frame, COORDS, "z", permutations=199))
    split = dd.from_pandas(frame, npartitions=3)
    many = arrays(local_moran(split, COORDS, "z", permutations=199, tile_size=50))
    np.testing.assert_allclose(one, many, atol=1e-12)


@pytest.mark.parametrize("tile_size", [5000, 400])
@pytest.mark.parametrize("pile", [2, 20, 2000])
def test_coincident_rows_make_no_cluster_even_when_sorted_by_value(pile, tile_size):
    frame = field(2000, signal=0.0)
    frame[list(COORDS)] = np.repeat(frame[list(COORDS)].to_numpy()[::pile], pile, axis=0)
    frame = frame.sort_values("z")
    assert abs(moran(frame, COORDS, "z", permutations=0, tile_size=tile_size).z_score) < 3
    found = local_moran(frame, COORDS, "z", permutations=999, tile_size=tile_size)
    assert 0.02 < (found.cluster.compute() > 0).mean() < 0.09


def test_a_flat_patch_of_the_commonest_value_is_no_cluster():
    frame = field().assign(z=(np.arange(400) < 8) * 0.1)
    cluster = local_moran(frame, COORDS, "z", permutations=999).cluster.compute()
    assert not (cluster == 3).any()


def test_rows_with_nan_are_dropped_before_the_search():
    frame = field()
    frame.loc[frame.lon > 100, "z"] = np.nan
    frame.loc[3, "lat"] = np.nan
    kept = frame.dropna()
    with pytest.warns(UserWarning, match="Dropped"):
        assert moran(frame, COORDS, "z") == moran(kept, COORDS, "z")
    with pytest.warns(UserWarning, match="Dropped"):
        found = arrays(local_moran(frame, COORDS, "z", permutations=99))
    np.testing.assert_array_equal(
        found[:3], arrays(local_moran(kept, COORDS, "z", permutations=99))[:3]
    )
    np.testing.assert_array_equal(found[3], kept.index)


@pytest.mark.parametrize(
    ("function", "change", "message"),
    [
        (moran, {"values": "zz"}, "Did you mean 'z'"),
        (moran, {"values": np.zeros(20)}, "must name one column"),
        (moran, {"values": None}, "must name one column"),
        (moran, {"values": "flat"}, "'flat' is constant"),
        (moran, {"values": "huge"}, "Rescale"),
        (moran, {"k": 19}, "at least 21 rows"),
        (moran, {"k": 0}, "k must be"),
        (moran, {"permutations": -1}, "permutations must be"),
        (local_moran, {"alpha": 5}, "between 0 and 1"),
        (local_moran, {"permutations": 9}, "at least permutations=39"),
    ],
)
def test_bad_input_is_named(function, change, message):
    frame = field(20).assign(flat=0.1, huge=lambda f: f.z * 1e200)
    with pytest.raises(ValueError, match=message):
        function(frame, **{"values": "z", **change})
