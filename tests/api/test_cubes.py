"""Filling a time series of scenes, and bands, from each cell's other layers."""

import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import distance_transform_edt, gaussian_filter
from sklearn.ensemble import HistGradientBoostingRegressor

import dask_whiten as dw
from dask_whiten._engine.cube import plan
from dask_whiten._io import grid
from dask_whiten.cli import main

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def field(random, shape, widths):
    values = gaussian_filter(random.normal(size=shape), widths)
    return values / values.std()


def made(shape=(12, 30, 32), seed=0, clouded=0.35):
    """A lasting rough pattern with a season, and smooth weather. Returns it and its clouds."""
    random = np.random.default_rng(seed)
    season = np.cos(np.arange(shape[0]) * np.pi / 6)[:, None, None]
    truth = 5 * season + (2 + season) * field(random, shape[1:], 1)
    truth += 0.4 * field(random, shape, (0, 6, 6)) + random.normal(0, 0.1, shape)
    height = field(random, shape, (0, 4, 4))
    is_cloud = height > np.quantile(height, 1 - clouded, axis=(1, 2), keepdims=True)
    days = pd.date_range("2021-01-01", periods=shape[0], freq="16D")
    axes = {"time": days, "y": 30.0 * np.arange(shape[1]), "x": 30.0 * np.arange(shape[2])}
    return xr.DataArray(truth, axes, name="v"), is_cloud & ~is_cloud.all(axis=0)


def fill(cube, **options):
    return dw.fill_gaps(cube, ("x", "y"), **{"time": "time", **options}).compute()


def rmse(found, truth, cells):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(truth))[cells] ** 2)))


def coverage(filled, truth, cells):
    return float((abs(filled["v"] - truth) < 1.96 * filled["std"]).to_numpy()[cells].mean())


def by_means(seen):
    """Each cell's mean plus each date's."""
    cell = 0.0
    for _ in range(30):
        date = (seen - cell).mean(("y", "x"))
        cell = (seen - date).mean("time")
    return (date + cell).transpose(*seen.dims)


TRUTH, CLOUD = made()
SEEN = TRUTH.where(~CLOUD)


@pytest.fixture(scope="module")
def filled():
    return fill(SEEN)


@pytest.fixture
def small_windows(monkeypatch):
    for name, value in {"WINDOW_CELLS": 1, "_FEWEST_PLACES": 50**2, "_FEWEST_DATES": 12}.items():
        monkeypatch.setattr(plan, name, value)


def test_the_other_dates_beat_means_and_kriging(filled):
    error = rmse(filled["v"], TRUTH, CLOUD)
    assert error < 0.4 * rmse(by_means(SEEN), TRUTH, CLOUD)
    assert error < 0.4 * rmse(fill(SEEN, kernel=dw.Exponential())["v"], TRUTH, CLOUD)
    assert_array_equal(filled["v"].where(~CLOUD), SEEN)
    assert_array_equal(filled["std"] > 0, CLOUD)


def test_intervals_cover_about_what_they_should():
    covered = []
    for truth, is_cloud in (made((12, 40, 40), seed) for seed in range(4)):
        covered.append(coverage(fill(truth.where(~is_cloud)), truth, is_cloud))
    assert 0.9 < np.mean(covered) < 0.98


def test_a_date_with_no_clear_cell_follows_those_around_it():
    is_empty, scores = np.isin(np.arange(36), (5, 14, 15, 22, 27, 31)), []
    for truth, is_cloud in (made((36, 20, 20), seed) for seed in range(4)):
        found = fill(truth.where(~is_cloud & ~is_empty[:, None, None]))
        linear = truth.where(~is_empty[:, None, None]).interpolate_na("time")
        ratio = rmse(found["v"], truth, is_empty) / rmse(linear, truth, is_empty)
        scores.append((ratio, coverage(found, truth, is_empty)))
    ratio, covered = np.mean(scores, axis=0)
    assert ratio < 1 and 0.9 < covered < 0.99


def test_a_date_with_a_clear_corner_is_no_worse_than_an_empty_one():
    truth, is_gap = made((24, 24, 24))[0], np.zeros((24, 24, 24), bool)
    is_gap[2::5] = True
    empty = fill(truth.where(~is_gap))
    is_gap[:, :3, :3] = False
    found = fill(truth.where(~is_gap))
    assert rmse(found["v"], truth, is_gap) < 1.2 * rmse(empty["v"], truth, is_gap)
    assert coverage(found, truth, is_gap) > 0.88


@pytest.mark.parametrize("run", [slice(22, 42), slice(46, 60)])
def test_intervals_widen_in_a_long_run_of_empty_dates(run):
    truth, is_gap = made((60, 12, 12))[0], np.zeros((60, 12, 12), bool)
    is_gap[run] = True
    found = fill(truth.where(~is_gap))
    assert coverage(found, truth, is_gap) > 0.9
    assert found["std"][run][8].mean() > 2 * found["std"][run][0].mean()


def test_intervals_hold_with_more_dates_than_cells_to_tell_them_apart():
    truth, is_cloud = made((60, 10, 10))
    assert coverage(fill(truth.where(~is_cloud)), truth, is_cloud) > 0.88


def test_a_level_stays_empty_below_the_floor():
    is_wet = xr.DataArray([2000.0, 500.0], dims="depth") > SEEN["x"]
    seen = SEEN.where(is_wet)
    assert (fill(seen)["v"].notnull() == is_wet).all()


@pytest.mark.parametrize("options", [{}, {"n_neighbors": 10}, {"time": None}])
def test_a_band_with_no_cell_stays_empty(options):
    seen = SEEN[:4].where(xr.DataArray([True, False], dims="band"))
    seen = seen[0].drop_vars("time") if "time" in options else seen
    with pytest.warns(UserWarning, match="1 of the 2 bands or levels of 'v' have no observed"):
        found = fill(seen, mask=SEEN["x"] >= 0, **options)["v"]
    assert found[..., 0].notnull().all() and found[..., 1].isnull().all()


@pytest.mark.slow
def test_a_band_that_a_window_lacks_follows_the_others(small_windows):
    first = made((3, 48, 160))[0]
    truth = xr.concat([first, 2 * first + 1], "band")
    is_gap = ((xr.DataArray([0, 1], dims="band") * truth["x"]) > 1800).broadcast_like(truth)
    found = fill(truth.where(~is_gap), mask=truth["x"] >= 0)
    assert rmse(found["v"], truth, is_gap.to_numpy()) < 0.25 * float(truth[1].std("x").mean())
    assert coverage(found, truth, is_gap.to_numpy()) > 0.85


def test_a_moving_pattern_is_filled_about_as_well_as_by_space_time_kriging():
    wide = field(np.random.default_rng(1), (30, 60), 3)
    truth = TRUTH.copy(data=[wide[:, 2 * k : 2 * k + 32] for k in range(12)])
    seen = truth.where(~CLOUD)
    pooled = fill(seen, read_options={"pool": True})  # which kriges the rows as they are
    assert rmse(fill(seen)["v"], truth, CLOUD) < 1.2 * rmse(pooled["v"], truth, CLOUD)


@pytest.mark.parametrize("options", [{}, {"n_neighbors": 10}, {"kernel": dw.Exponential()}])
@pytest.mark.filterwarnings("error::UserWarning")
def test_cells_that_no_date_has_seen_stay_empty_unless_a_mask_has_them(options):
    is_land = (SEEN["x"] > 700) & (SEEN["y"] > 300)
    seen = SEEN.where(~is_land)
    is_seen = seen.notnull().any("time")
    assert (fill(seen, **options)["v"].notnull() == is_seen).all()
    is_inside = seen["y"] < 600
    found = fill(seen, mask=is_inside, **options)
    assert (found["v"].notnull() == (seen.notnull() | is_inside)).all()
    assert found["std"].where(is_land).mean() > 2 * found["std"].where(found["std"] > 0).min()


def test_a_mask_may_change_with_the_date_and_a_distance_limits_it():
    seen = SEEN.where(SEEN["x"] < 600)
    is_asked = xr.DataArray(np.arange(12) % 2 == 0, {"time": SEEN["time"]})
    is_near = distance_transform_edt(seen.isnull().all("time")) <= 3
    found = fill(seen, mask=is_asked, max_distance=90)
    assert_array_equal(
        found["v"].notnull(), seen.notnull() | (is_asked & seen[0].copy(data=is_near))
    )


def test_the_order_of_the_dimensions_and_the_units_do_not_matter(filled):
    turned = fill(SEEN.transpose("y", "time", "x"))
    assert turned["v"].dims == ("y", "time", "x")
    xr.testing.assert_equal(turned.transpose(*SEEN.dims), filled)
    scaled = fill(1e8 + 1e3 * SEEN)
    assert rmse((scaled["v"] - 1e8) / 1e3, filled["v"], CLOUD) < 0.02


def test_a_gross_value_is_kept_and_pulls_no_gap(filled):
    beside = np.argwhere(~CLOUD[:, :, :-1] & CLOUD[:, :, 1:])[40]
    seen = SEEN.copy()
    seen[tuple(beside)] = 5000.0
    found = fill(seen)
    assert found["v"][tuple(beside)] == 5000
    assert rmse(found["v"], TRUTH, CLOUD) < 1.1 * rmse(filled["v"], TRUTH, CLOUD)


@pytest.mark.parametrize("seed", range(12))
def test_any_small_cube_is_filled_where_it_was_seen(seed):
    random = np.random.default_rng(seed)
    shape = (random.integers(2, 7), random.choice([1, 2, 9]), random.choice([2, 3, 11]))
    values = random.normal(size=shape).round() * random.choice([0, 1e-9, 1, 1e9]) + 1
    values[random.random(shape) < random.choice([0.1, 0.5, 0.9])] = np.nan
    values[0, 0, 0] = 1.0
    times = random.integers(0, 5, shape[0]).astype(float)  # in no order, and some alike
    cube = xr.Dataset({"v": (("t", "y", "x"), values)}, {"time": ("t", times)})
    found = fill(cube, target="v", na_values=[])
    assert_array_equal(
        found["v"].notnull(), np.broadcast_to(np.isfinite(values).any(axis=0), shape)
    )
    assert_array_equal(found["v"].where(found["std"] == 0), values)
    assert_array_equal(np.isfinite(found["std"]), found["v"].notnull())
    assert float(abs(found["v"]).max()) <= 5 * np.nanmax(abs(values))


def test_stations_are_a_cube_too():
    rows = SEEN.stack(station=("y", "x")).reset_index("station")[:, ::7]
    truth = TRUTH.stack(station=("y", "x"))[:, ::7]
    error = rmse(fill(rows)["v"], truth, rows.isnull().to_numpy())
    assert error < 0.5 * rmse(by_means(SEEN), TRUTH, CLOUD)


@pytest.mark.filterwarnings("ignore:The fit leaves out")
def test_a_date_with_no_time_is_counted_and_left_as_it_is():
    seen = SEEN.assign_coords(time=SEEN["time"].where(np.arange(12) != 3))
    with pytest.warns(
        UserWarning, match=f"{CLOUD[3].sum()} of .* gaps stay unfilled, because 'time'"
    ):
        found = fill(seen)
    assert_array_equal(found["v"][3], SEEN[3])


def test_dates_still_need_their_time():
    with pytest.raises(ValueError, match="pass time='time'"):
        dw.fill_gaps(SEEN)


@pytest.mark.slow
def test_windows_join_without_seams_and_see_past_a_wide_cloud(small_windows):
    truth, is_cloud = made((8, 70, 150), clouded=0.2)
    truth[3] += truth["x"] / 1000 + 3  # which no other date tells
    is_cloud[3], is_cloud[3, :, 20:130] = False, True
    assert plan.Plan.of(1, 8, (70, 150)).counts == (3, 6)
    error = (fill(truth.where(~is_cloud))["v"] - truth).to_numpy()
    assert np.sqrt(np.mean(error[3][is_cloud[3]] ** 2)) < 0.7
    steps = np.sqrt(np.mean(np.diff(error[3, :, 20:130], axis=1) ** 2, axis=0))
    assert steps.max() < 1.5 * np.median(steps)


@pytest.mark.slow
def test_the_bits_are_the_same_for_any_chunking_and_scheduler(
    small_windows, monkeypatch, tmp_path, request
):
    truth, is_cloud = made((20, 12, 230))
    is_cloud[8:11] = True
    seen = truth.where(~is_cloud)
    assert (layout := plan.Plan.of(1, 20, (12, 230))).n_blocks > 1 and layout.n_regions > 1
    with dask.config.set(scheduler="synchronous"):
        expected = fill(seen)
    assert rmse(expected["v"], truth, is_cloud) < 1.0
    monkeypatch.setattr(grid, "PARTITION_ROWS", 5000)
    xr.testing.assert_equal(fill(seen.chunk(time=3, x=41), scratch=tmp_path), expected)
    request.getfixturevalue("client")
    xr.testing.assert_equal(fill(seen.chunk(y=5)), expected)


def test_a_band_that_ends_early_is_filled_in_later_windows(small_windows):
    truth = made((40, 6, 6))[0]
    both = xr.concat([truth, truth.where(truth["time"] < truth["time"][5])], "band")
    assert plan.Plan.of(2, 40, (6, 6)).n_blocks > 3
    assert fill(both)["v"].notnull().all()


def scene_of_bands():
    random = np.random.default_rng(2)
    soil, leaves = field(random, (2, 40, 40), (0, 1, 1))
    bands = np.array([soil + leaves, 100 * (soil - leaves), 2 * soil + 0.5 * leaves + 9])
    bands += bands.std(axis=(1, 2), keepdims=True) * random.normal(0, 0.03, bands.shape)
    axes = {"band": ["red", "nir", "swir"], "y": np.arange(40.0), "x": np.arange(40.0)}
    truth, is_dead = xr.DataArray(bands, axes, name="v"), np.zeros(bands.shape, bool)
    is_dead[2, np.arange(40) % 10 < 4] = True
    return truth, is_dead


def test_dead_lines_are_filled_from_the_other_bands_or_targets():
    truth, is_dead = scene_of_bands()
    seen = truth.where(~is_dead)
    apart = seen.to_dataset("band")
    named = fill(apart, target="swir", features=["red", "nir"], time=None)["swir"]
    best = rmse(named, truth[2], is_dead[2])
    assert rmse(fill(seen, time=None)["v"], truth, is_dead) < 1.05 * best
    together = fill(apart, target=list(apart), time=None)
    assert rmse(together["swir"], truth[2], is_dead[2]) < 1.05 * best
    assert_array_equal(together["red"], truth[0])


def test_a_cloud_over_all_bands_gets_wider_intervals_than_dead_lines():
    truth, is_dead = scene_of_bands()
    is_cloud = np.zeros(truth.shape, bool)
    is_cloud[:, 12:28, 5:25] = True
    found = fill(truth.where(~is_dead & ~is_cloud), time=None)
    assert coverage(found, truth, is_cloud) > 0.85
    assert (
        found["std"].to_numpy()[is_dead & ~is_cloud].mean()
        < 0.2 * found["std"][2, 14:26, 7:23].mean()
    )


def test_bands_with_the_same_gaps_are_each_filled_as_if_alone():
    truth, is_dead = scene_of_bands()
    seen = truth.where(~is_dead[2])
    alone = fill(seen.to_dataset("band"), target="nir", time=None)
    together = fill(seen, time=None).sel(band="nir")
    assert_array_equal([together["v"], together["std"]], [alone["nir"], alone["std"]])


def test_a_band_of_a_series_gains_from_another_that_sees_through_clouds(filled):
    radar = 3 * TRUTH + np.random.default_rng(3).normal(0, 0.1, TRUTH.shape)
    is_gap = CLOUD.copy()
    is_gap[6] = True
    found = fill(xr.Dataset({"v": TRUTH.where(~is_gap), "radar": radar}), target=["v", "radar"])
    assert rmse(found["v"], TRUTH, is_gap) < 0.3 * rmse(filled["v"], TRUTH, CLOUD)
    stacked = xr.concat([TRUTH.where(~is_gap), radar], "band").transpose("time", "y", "x", "band")
    assert_array_equal(fill(stacked)["v"][..., 0], found["v"])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, HistGradientBoostingRegressor(max_iter=40)])
def test_a_learner_and_features_build_on_the_other_dates(estimator, filled):
    rain = TRUTH.copy(data=np.random.default_rng(4).normal(size=TRUTH.shape))
    truth, is_gap = TRUTH + rain, CLOUD.copy()
    is_gap[6] = True
    cube = xr.Dataset({"v": truth.where(~is_gap), "rain": rain})
    found = fill(cube, features=["rain"], estimator=estimator)
    is_gap[6] = False
    assert rmse(found["v"], truth, is_gap) < 2 * rmse(filled["v"], TRUTH, is_gap)
    assert coverage(found, truth, is_gap) > 0.88 and coverage(found, truth, 6) > 0.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["count", "binomial", "positive", "class"])
def test_a_family_builds_on_the_other_dates(family):
    random, level = np.random.default_rng(5), (TRUTH - TRUTH.mean(("y", "x"))) / 2
    mean, values = {
        "count": lambda: (m := 20 * np.exp(level / 2), random.poisson(m)),
        "binomial": lambda: (m := 50 / (1 + np.exp(-level)), random.binomial(50, m / 50)),
        "positive": lambda: (m := np.exp(level / 2), m * random.gamma(100, 0.01, m.shape)),
        "class": lambda: (m := np.digitize(level, [-0.4, 0.4]), m),
    }[family]()
    cube = xr.Dataset({"v": level.copy(data=values).where(~CLOUD), "n": 0 * level + 50})
    options = {"target": "v", "family": family, "exposure": "n" if family == "binomial" else None}
    plain = fill(cube, read_options={"pool": True}, **options)
    assert rmse(fill(cube, **options)["v"], mean, CLOUD) < rmse(plain["v"], mean, CLOUD)


def test_a_direction_is_filled_across_north():
    truth = (10 * TRUTH % 360).assign_attrs(units="degree", standard_name="wind_from_direction")
    found = fill(truth.where(~CLOUD))
    assert rmse((found["v"] - truth + 180) % 360, 180, CLOUD) < 5
    assert_array_equal(found["v"].where(~CLOUD), truth.where(~CLOUD))


def test_a_folder_of_scenes_needs_only_its_time(tmp_path, filled):
    transform = rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)
    profile = {"width": 32, "height": 30, "count": 1, "dtype": "float64", "nodata": np.nan}
    for scene in SEEN:
        path = tmp_path / f"ndvi_{scene['time'].dt.strftime('%Y%m%d').item()}.tif"
        with rasterio.open(path, "w", "GTiff", crs=32633, transform=transform, **profile) as file:
            file.write(scene.to_numpy(), 1)
    found = dw.fill_gaps(f"{tmp_path}/*.tif", time="time")
    assert_allclose(rmse(found["band_1"], TRUTH, CLOUD), rmse(filled["v"], TRUTH, CLOUD), rtol=0.1)
    assert main(["fill", f"{tmp_path}/*.tif", f"{tmp_path}/out.nc", "--time", "time"]) == 0
    assert_array_equal(xr.load_dataset(tmp_path / "out.nc")["band_1"], found["band_1"])
    with pytest.raises(ValueError, match="pass time='time'"):
        dw.fill_gaps(f"{tmp_path}/*.tif")


def test_the_target_is_asked_for_if_there_is_a_choice():
    with pytest.raises(ValueError, match=r"target=.* has 'v' and 'w'|target=.*'v', 'w'"):
        fill(xr.Dataset({"v": SEEN, "w": SEEN}))


def test_too_many_bands_are_refused():
    with pytest.raises(ValueError, match="513 bands"):
        fill(SEEN[0, :3, :3].drop_vars("time").expand_dims(band=513), time=None)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("slovenia_ndvi", 0.0375), ("alboran_sst", 0.264)])
def test_real_series(name, most, shared):
    cube = xr.load_dataset(shared / f"data/cubes/{name}.nc")
    truth = cube[name.rpartition("_")[2]].rename("v")
    seen = truth.where(cube["hidden"] == 0)
    is_scored = (truth.notnull() & seen.isnull() & seen.notnull().any("time")).to_numpy()
    found = dw.fill_gaps(seen, time="time").compute()
    assert rmse(found["v"], truth, is_scored) <= most
    assert 0.93 <= coverage(found, truth, is_scored) <= 0.97
