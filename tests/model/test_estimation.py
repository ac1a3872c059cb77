"""The estimated kernel is the right one, however the rows come."""

import subprocess
import sys
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

import dask_whiten as dw
from dask_whiten._model.kernel import estimation
from dask_whiten.kernels import changed, local_of
from tests.fields import draw, field, log_likelihood, patchy, waves
from tests.oracles import brute_neighbors, on_sphere, rho, with_intercept

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
EXPONENTIAL = dw.Exponential()


def estimate(data, kernel=None, **options):
    options = {"target": "z", "features": ["a"], "metric": "euclidean", **options}
    return dw.whiten(data, **options, kernel=kernel).kernel


def turned(points, anisotropy):
    angle, ratio = np.radians(anisotropy[0]), anisotropy[1]
    along, across = [np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]
    return np.column_stack([points @ along, ratio * points @ across])


def covariance(kernel, frame, sphere=False):
    points = on_sphere(frame) if sphere else frame[["lon", "lat"]].to_numpy()
    points = turned(points, kernel.anisotropy) if kernel.anisotropy else points
    space = cdist(points, points) / kernel.range
    time = cdist(frame[["t"]], frame[["t"]]) / kernel.time_range if kernel.time_range else 0
    if isinstance(kernel, dw.Separable):
        matrix = np.exp(-space - time)
    else:
        smoothness = (
            None if isinstance(kernel, dw.Spherical) else getattr(kernel, "smoothness", 0.5)
        )
        matrix = rho(np.hypot(space, time), smoothness)
    matrix = (1 - kernel.nugget) * matrix + kernel.nugget * np.eye(len(frame))
    return kernel.variance * matrix + np.diag(frame.get("noise", np.zeros(len(frame))))


@pytest.fixture
def fits(monkeypatch):
    """The record of every fit that runs in this process."""
    found, choose = [], estimation.choose_kernel

    def recording(*arguments):
        result = choose(*arguments)
        found.append(
            {
                **result.meta,
                "n_terms": sum(len(s.read("sets")) for s in arguments[0]),
                "width": arguments[0][0].read("values").shape[1],
            }
        )
        return result

    monkeypatch.setattr(estimation, "choose_kernel", recording)
    return found


TRUE = {"range": 0.3, "nugget": 0.1, "variance": 4.0}
CASES = {
    "exponential": (dw.Exponential(**TRUE), EXPONENTIAL, {}),
    "spherical": (dw.Spherical(0.6, 0.1, variance=4.0), dw.Spherical(), {}),
    "matern": (dw.Matern(smoothness=1.0, range=0.2, nugget=0.02, variance=4.0), dw.Matern(), {}),
    "range given": (dw.Exponential(**TRUE), dw.Exponential(range=0.2), {}),
    "nugget given": (dw.Exponential(**TRUE), dw.Exponential(nugget=0.3), {}),
    "variance given": (dw.Exponential(**TRUE), dw.Exponential(variance=9.0), {}),
    "noise": (dw.Exponential(**TRUE), EXPONENTIAL, {"noise": "noise"}),
    "anisotropy": (
        dw.Exponential(**TRUE, anisotropy=(30, 3)),
        dw.Exponential(anisotropy="auto"),
        {},
    ),
    "time": (dw.Exponential(**TRUE, time_range=60), EXPONENTIAL, {"time": "t"}),
    "separable": (
        dw.Separable(dw.Exponential(0.6, 0.1, variance=4.0), dw.Exponential(range=90)),
        dw.Separable(dw.Exponential(), dw.Exponential()),
        {"time": "t"},
    ),
    "sphere": (dw.Exponential(30, 0.1, variance=4.0), EXPONENTIAL, {"metric": "sphere"}),
}


@pytest.mark.parametrize("case", CASES)
def test_with_all_neighbours_it_is_dense_maximum_likelihood(case, fits):
    truth, given, options = CASES[case]
    frame, sphere, random = field(90), case == "sphere", np.random.default_rng(1)
    frame["t"] = random.uniform(0, 100, len(frame))
    if case == "noise":
        frame["noise"] = random.uniform(0, 1, len(frame))
    frame["z"] = 3 * frame["a"] + draw(covariance(truth, frame, sphere))
    X, y = with_intercept(frame, "a"), frame["z"].to_numpy()
    found = estimate(frame, given, n_neighbors=len(frame) - 1, **options)
    value = log_likelihood(covariance(found, frame, sphere), X, y)
    assert fits[-1]["log_likelihood"] == pytest.approx(value, rel=1e-9)

    names = [
        n
        for n in ("range", "nugget", "variance", "time_range", "smoothness")
        if getattr(found, n, None)
    ]
    for name in [name for name in names if getattr(given, name) is not None]:
        assert getattr(found, name) == getattr(given, name)
        names.remove(name)

    def cost(vector):
        values = {
            n: (expit if n == "nugget" else np.exp)(x) for n, x in zip(names, vector, strict=False)
        }
        if found.anisotropy:
            values["anisotropy"] = (30 * vector[-2], np.exp(vector[-1]))
        return -log_likelihood(covariance(changed(found, **values), frame, sphere), X, y)

    start = [(logit if name == "nugget" else np.log)(getattr(truth, name)) for name in names]
    start += [1.0, 1.0] * bool(found.anisotropy)
    best = minimize(cost, start, method="L-BFGS-B", bounds=[(x - 8, x + 3) for x in start])
    assert value > -best.fun - 0.15


@pytest.mark.slow
def test_recovers_the_simulated_satellite_scene(shared):
    data = pd.read_parquet(shared / "data/modis_simulated.parquet").query("split == 'train'")
    kernel = dw.whiten(data, target="temp", metric="euclidean").kernel  # as it was simulated
    assert kernel.anisotropy is None
    assert kernel.variance * (1 - kernel.nugget) / kernel.range == pytest.approx(12.31, rel=0.15)
    assert kernel.variance * kernel.nugget == pytest.approx(0.05, rel=0.15)


def test_a_sample_of_terms_stands_for_them_all(monkeypatch, fits):
    frame = waves(16_000)
    whole = estimate(frame, EXPONENTIAL)
    monkeypatch.setattr(estimation, "TERM_BUDGET", 3_000)
    sampled = estimate(frame, EXPONENTIAL, tile_size=3_000)
    assert fits[0]["n_terms"] == 16_000
    assert 3_000 < fits[1]["n_terms"] < 3_700
    assert fits[1]["log_likelihood"] == pytest.approx(fits[0]["log_likelihood"], rel=0.05)
    for quantity in (lambda k: k.variance * k.nugget, lambda k: k.variance / k.range):
        assert quantity(sampled) == pytest.approx(quantity(whole), rel=0.15)


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_same_bits_for_any_partitioning_scheduler_and_threads(client, wide):
    frame = waves(3_000, stretch=(1, 3)).assign(c=(np.arange(3_000) % 40).astype(str))
    options = {"tile_size": 800, "features": ["a", "c"][: 1 + wide], "categorical": ["c"] * wide}
    on_cluster = estimate(dd.from_pandas(frame, npartitions=5), **options)
    assert on_cluster.anisotropy
    for scheduler, n_threads, n_parts in (("synchronous", 1, 1), ("threads", 2, 7)):
        with dask.config.set(scheduler=scheduler), threadpool_limits(n_threads):
            assert estimate(dd.from_pandas(frame, npartitions=n_parts), **options) == on_cluster


@pytest.mark.slow
def test_same_bits_of_local_kernels_on_a_cluster_and_for_any_number_of_threads(client):
    """The design is wide, so that the trend and the parts each take a sample of their own."""
    frame = patchy(6_000).assign(c=pd.Categorical(np.arange(6_000) % 20))
    found = [estimate(frame, features=["a", "c"], tile_size=2_000)]
    local = local_of(found[0])
    assert np.ptp(local.field.kernels[:, -1]) > 0
    for n_threads in (1, 5, 7):
        with dask.config.set(scheduler="threads", num_workers=n_threads):
            found.append(estimate(frame, features=["a", "c"], tile_size=2_000))
    assert found == found[:1] * 4


def test_default_is_anisotropic_only_with_support_and_then_searches_again():
    assert estimate(field(800)).anisotropy is None
    frame = field(800, stretch=(1, 4), distance=0.4)
    result = dw.whiten(frame, target="z", features=["a"], metric="euclidean")
    angle, ratio = result.kernel.anisotropy
    assert min(angle, 180 - angle) < 10
    assert ratio == pytest.approx(4, rel=0.35)
    points = turned(frame[["lon", "lat"]].to_numpy(), result.kernel.anisotropy)
    expected = brute_neighbors(points, np.asarray(result.graph.order), 30)
    np.testing.assert_array_equal(result.graph.neighbors, expected)


@pytest.mark.parametrize(("n_stations", "n_days"), [(25, 300), (600, 8)])
def test_stations_repeated_in_time(n_stations, n_days):
    random = np.random.default_rng(0)
    places, days = random.random((n_stations, 2)), np.arange(n_days)
    space = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.2))
    time = np.linalg.cholesky(np.exp(-abs(days[:, None] - days) / 3))
    z = (space @ random.normal(size=(n_stations, n_days)) @ time.T).ravel()
    frame = pd.DataFrame(places.repeat(n_days, axis=0), columns=["lon", "lat"])
    frame["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.tile(days, n_stations), "D")
    frame["z"] = z + 0.3 * random.normal(size=len(z))
    kernel = dw.Separable(dw.Exponential(), dw.Exponential())
    found = estimate(frame, kernel, features=[], time="t")
    assert (found.range, found.time_range) == pytest.approx((0.2, 3), rel=0.3)


def test_units_and_offsets_do_not_matter():
    frame = field(300)
    moved = frame.assign(
        lon=1e4 * frame["lon"] + 5e6,
        lat=1e4 * frame["lat"] + 4e6,
        a=frame["a"] * 1e-9,
        z=frame["z"] * 1e6 + 1e11,
    )
    first, second = estimate(frame), estimate(moved)
    expected = (1e4 * first.range, first.nugget, 1e12 * first.variance)
    assert (second.range, second.nugget, second.variance) == pytest.approx(expected, rel=1e-4)


def test_collinear_features_change_nothing():
    frame = field(300).assign(b=lambda f: 3 * f["a"] - 1, constant=0.1)
    first, second = estimate(frame), estimate(frame, features=["a", "b", "constant"])
    assert (second.range, second.nugget) == pytest.approx((first.range, first.nugget), rel=1e-6)


def test_a_wide_design_is_sampled_as_residuals(monkeypatch, fits):
    frame, random = field(1_000), np.random.default_rng(0)
    codes = random.integers(0, 40, len(frame))
    frame = frame.assign(c=pd.Categorical(codes), z=frame["z"] + 9 * random.normal(size=40)[codes])
    wide = estimate(frame, features=["c", "a"], tile_size=300)
    assert {fit["width"] for fit in fits} == {1}
    monkeypatch.setattr(estimation, "MAX_FEATURES", 100)
    exact = estimate(frame, features=["c", "a"], tile_size=300)
    assert (wide.range, wide.nugget) == pytest.approx((exact.range, exact.nugget), rel=0.1)


def test_several_targets_share_a_kernel_whatever_their_scales(fits):
    frame = field(80)
    frame["w"] = 1000 * draw(covariance(dw.Exponential(**TRUE), frame), seed=3)
    found = estimate(frame, EXPONENTIAL, target=["z", "w"], n_neighbors=79)
    X, total, variances = with_intercept(frame, "a"), 0.0, []
    for y in frame[["z", "w"]].to_numpy().T:
        matrix = covariance(changed(found, variance=1.0), frame)
        whitened = np.linalg.solve(np.linalg.cholesky(matrix), np.column_stack([X, y]))
        variances.append(np.linalg.lstsq(whitened[:, :2], whitened[:, 2])[1][0] / len(y))
        total += log_likelihood(variances[-1] * matrix, X, y)
    assert fits[-1]["log_likelihood"] == pytest.approx(total, rel=1e-9)
    assert found.variance == pytest.approx(np.mean(variances))


def test_on_a_graph_the_estimate_is_the_same():
    frame = field(300)
    graph = dw.whiten(frame, kernel=dw.Exponential(1, 0.5)).graph
    assert estimate(frame, graph=graph) == estimate(frame)


def test_a_resumed_run_reads_its_estimate(tmp_path, fits):
    frame = waves(2_000, stretch=(1, 3)).assign(c=pd.Categorical(np.arange(2_000) % 20))
    options = {"scratch": tmp_path, "resume": True, "tile_size": 600, "features": ["a", "c"]}
    first = dw.whiten(frame, target="z", **options)
    n_fits = len(fits)
    second = dw.whiten(frame, target="z", **options)
    assert first.kernel.anisotropy
    assert (second.kernel, len(fits)) == (first.kernel, n_fits)
    np.testing.assert_array_equal(second.y, first.y)


@pytest.mark.parametrize(
    "kernel", [dw.Exponential(range=0), dw.Matern(nugget=1, anisotropy="auto")]
)
def test_no_correlation_needs_no_estimate(kernel, fits):
    frame = field(50).assign(t=np.arange(50))
    result = dw.whiten(frame, features=["a"], kernel=kernel, time="t")
    np.testing.assert_array_equal(result.X, with_intercept(frame, "a"))
    assert (result.kernel.range, result.kernel.nugget, fits) == (0, 1, [])


def test_no_correlation_with_noise_still_estimates_the_variance():
    random = np.random.default_rng(0)
    frame = waves(4_000).assign(noise=random.uniform(0, 4, 4_000))
    frame["z"] = random.normal(0, np.sqrt(3 + frame["noise"]))
    found = estimate(frame, dw.Exponential(range=0), noise="noise")
    assert found.variance == pytest.approx(3, rel=0.1)


def test_coincident_points():
    frame = field(300)
    once, twice = estimate(frame), estimate(pd.concat([frame, frame]))
    assert twice.nugget == pytest.approx(once.nugget, rel=0.5)
    pile = frame.copy()
    pile.loc[:99, ["lon", "lat"]] = 0.5
    assert estimate(pile, EXPONENTIAL, tile_size=40).nugget > 0.1
    with pytest.raises(ValueError, match="need a nugget"):
        estimate(pile, dw.Exponential(nugget=0))


@pytest.mark.parametrize("coords", [["lon"], ["lon", "lat"]])
def test_points_on_a_line(coords):
    frame = field(300, stretch=(1, 0), distance=0.05).assign(lat=7.0)
    found = estimate(frame, coords=coords)
    assert found.anisotropy is None
    assert found.range == pytest.approx(0.05, rel=0.6)


@pytest.mark.slow
def test_estimation_does_not_import_scikit_learn():
    code = (
        "import sys, numpy as np, dask_whiten as dw;"
        "x = np.random.default_rng(0).random((200, 3)); x[:, 2] += np.sin(9 * x[:, 0]);"
        "dw.whiten(x, (0, 1), target=2); print('sklearn' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.slow
def test_matern_fits_lidar_no_worse_than_the_exponential_in_it(shared, fits):
    data = pd.read_parquet(shared / "data/bcef.parquet").query("split == 'train'")[:20_000]
    for kernel in (EXPONENTIAL, dw.Matern()):
        estimate(data, kernel, coords=("x", "y"), target="canopy_height", features=["tree_cover"])
    assert fits[1]["log_likelihood"] >= fits[0]["log_likelihood"]


@pytest.mark.slow
def test_a_smoothness_that_fails_across_gaps_gives_way_to_the_exponential(fits):
    coarse = gaussian_filter(np.random.default_rng(0).normal(size=(14, 14)), 3)
    lat, lon = np.indices((42, 42)).reshape(2, -1) * 1.0
    frame = pd.DataFrame({"lon": lon, "lat": lat, "z": np.kron(coarse, np.ones((3, 3))).ravel()})
    graph = dw.whiten(
        frame, kernel=dw.Exponential(1, 0.5), n_neighbors=15, metric="euclidean"
    ).graph
    for kernel in (EXPONENTIAL, dw.Matern(), dw.Matern(anisotropy="auto")):
        with warnings.catch_warnings(action="ignore"):
            estimate(frame, kernel, features=[], graph=graph)
    values = [fit["log_likelihood"] for fit in fits]
    assert values[1] == pytest.approx(values[0], abs=0.1)
    assert values[2] > values[1] - 0.1

    gap = (lon - 20) ** 2 + (lat - 20) ** 2 < 80
    model = dw.SpatialRegressor(kernel=dw.Matern(), metric="euclidean").fit(frame[~gap], "z")
    assert model.kernel_.smoothness == 0.5
    linear = griddata((lon[~gap], lat[~gap]), frame["z"][~gap], (lon[gap], lat[gap]))
    ours, theirs = (
        np.linalg.norm(p - frame["z"][gap]) for p in (model.predict(frame[gap]), linear)
    )
    assert ours < 1.05 * theirs
