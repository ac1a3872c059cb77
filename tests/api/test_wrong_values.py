"""What is recognised as wrong is not used: fill values, outliers, and layers at one place."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import dask_whiten as dw
from dask_whiten._io.rows.piles import ends_of, far_piles
from dask_whiten._model.kernel import outliers
from dask_whiten.cli import main
from tests.fields import waves

pytestmark = [
    pytest.mark.usefixtures("one_thread"),
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]
FRAME, KERNEL = waves(600), dw.Exponential(0.1, 0.1)
TRAIN, NEW = FRAME[:500], FRAME[500:]


def with_value(frame, column, rows, value):
    return frame.assign(**{column: frame[column].mask(frame.index.isin(rows), value)})


@pytest.mark.parametrize(("column", "value"), [("z", -9999), ("a", -99), ("z", 777), ("a", -555)])
def test_a_far_pile_is_missing_or_real_as_the_caller_says(column, value):
    marked, options = with_value(TRAIN, column, range(0, 500, 50), value), {"features": ["a"]}
    options |= {"target": "z", "kernel": KERNEL}
    for given in (marked, dd.from_pandas(marked, 10)):
        with pytest.raises(ValueError, match=rf"'{column}' holds {value} in 10 rows.*na_values"):
            dw.whiten(given, **options)
    with pytest.warns(UserWarning, match="Dropped 10"):
        found = dw.whiten(marked, na_values=value, **options)
    assert_array_equal(found.y, dw.whiten(TRAIN.drop(range(0, 500, 50)), **options).y)
    for real in ([], {column: []}):
        assert len(dw.whiten(marked, na_values=real, **options).y) == 500


@pytest.mark.parametrize("seed", range(20))
def test_piles_are_those_of_the_whole_column_for_any_partitions(seed):
    random = np.random.default_rng(seed)
    values = random.normal(random.choice([0, 300]), 5, 3000)
    value, n = random.choice([0, 60, -9999, 9999]), random.choice([1, 4, 5, 900])
    values[random.choice(3000, n, replace=False)] = value
    others = values[values != value]
    gap = max(others.min() - value, value - others.max()) / np.ptp(others)
    is_pile = gap > 0.5 if abs(value) == 9999 else gap > 3 and n >= 5
    parts = np.split(values, np.sort(random.choice(np.arange(1, 3000), seed % 7, replace=False)))
    found = far_piles([ends_of(own, own.min(), own.max()) for own in parts], 3000)
    assert [pile[:2] for pile in found] == [(value, n)] * int(is_pile)


def test_ordinary_zeros_and_codes_are_no_pile():
    random = np.random.default_rng(0)
    columns = {
        "rain": random.gamma(0.5, size=500) * (random.random(500) < 0.3),
        "flag": 100.0 * (random.random(500) < 0.1),
        "code": random.choice([0.0, 100, 101], 500),
    }
    found = dw.whiten(TRAIN.assign(**columns), features=list(columns), kernel=KERNEL)
    assert found.X.shape == (500, 4)


def test_a_fill_value_in_one_new_row_is_refused():
    model = dw.SpatialRegressor(kernel=KERNEL).fit(TRAIN, "z")
    with pytest.raises(ValueError, match="'a' holds -9999 in 1 row"):
        model.predict(NEW[:1].assign(a=-9999))
    assert np.isnan(model.predict(NEW[:1].assign(a=-9999), na_values=-9999)).all()


def padded_scene(fill):
    axis, (i, j) = np.arange(24.0), np.indices((24, 24))
    cells = 295 + 3 * np.sin(i / 5) * np.cos(j / 7) + np.random.default_rng(0).random(i.shape)
    return xr.DataArray(np.where(i + j < 12, fill, cells), {"y": axis, "x": axis}, name="lst")


def test_a_rasters_padding_of_zeros_is_missing():
    options = {"coords": ("x", "y"), "kernel": dw.Exponential(9, 0.1)}
    with pytest.warns(UserWarning, match="0 is taken as missing"):
        found = dw.fill_gaps(padded_scene(0), target="lst", **options)
    xr.testing.assert_equal(found, dw.fill_gaps(padded_scene(np.nan), target="lst", **options))
    assert dw.fill_gaps(padded_scene(0), target="lst", na_values=[], **options)["lst"].min() == 0


def test_interpolation_does_not_hide_a_covariates_fill_value():
    rows, options = TRAIN.assign(x=23 * TRAIN["lon"], y=23 * TRAIN["lat"]), {"kernel": KERNEL}

    def whitened(fill):
        return dw.whiten(rows, ("x", "y"), covariates={"lst": padded_scene(fill)}, **options)

    with pytest.raises(ValueError, match=r"'lst' holds -9999.*na_values"):
        whitened(-9999)
    with pytest.warns(UserWarning, match="0 is taken as missing|Dropped"):
        found, expected = whitened(0), whitened(np.nan)
    assert_array_equal(found.X, expected.X)
    assert_array_equal(found.transform(rows).X, expected.transform(rows).X)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": Ridge()}, {"kernel": dw.Exponential()}, {"kernel": KERNEL}],
    ids=["default", "learner", "named", "complete"],
)
def test_a_gross_outlier_gives_the_model_without_its_row(options):
    model = dw.SpatialRegressor(tile_size=200, **options)
    expected = model.fit(TRAIN.drop([123, 321]), "z").predict(NEW, return_std=True)
    mistyped = with_value(with_value(TRAIN, "z", [123], 5e4), "z", [321], -300)
    with pytest.warns(UserWarning, match=r"in 2 rows: row 123; row 321.*dropped"):
        model.fit(dd.from_pandas(mistyped, 3), "z")
    assert_array_equal(model.predict(NEW, return_std=True), expected)


def test_whiten_accounts_for_the_outliers_that_it_drops(tmp_path):
    mistyped, roles = with_value(TRAIN, "z", [123], 900), {"target": "z", "features": ["a"]}
    with pytest.warns(UserWarning, match="row 123"):
        w = dw.whiten(dd.from_pandas(mistyped, 4), scratch=tmp_path, **roles)
    assert_array_equal(w.row, TRAIN.index.drop(123))
    assert_array_equal(w.to_dataframe().compute().index, TRAIN.index.drop(123))
    for graph in (w.graph, dw.whiten(TRAIN, **roles).graph):
        with pytest.warns(UserWarning, match="row 123"):
            assert_allclose(dw.whiten(mistyped, graph=graph, **roles).y, w.y, atol=0.05)
    assert len(dw.whiten(mistyped, na_values=[], **roles).y) == 500
    with pytest.raises(ValueError, match="row 123"):
        dw.whiten(mistyped, missing="raise", **roles)


def test_an_outlier_outside_the_sample_is_found(monkeypatch):
    monkeypatch.setattr(outliers, "TERM_BUDGET", 100)
    frame = waves(6000)
    for row in (17, 2900, 5555):
        with pytest.warns(UserWarning, match=f"in 1 row: row {row},"):
            dw.SpatialRegressor(kernel=KERNEL, tile_size=2000).fit(
                with_value(frame, "z", [row], 900), "z"
            )


def test_a_noise_column_of_deviations_is_refused():
    random = np.random.default_rng(0)
    deviation = random.uniform(0.01, 0.05, 500)
    rows = TRAIN[["lon", "lat"]].assign(
        z=0.1 * np.sin(5 * TRAIN["lon"]) + random.normal(0, deviation)
    )
    model = dw.SpatialRegressor(noise="error")
    assert model.fit(rows.assign(error=deviation**2), "z").score(rows.assign(error=0), "z") > 0.8
    with pytest.raises(ValueError, match=r"noise column 'error'.*square it"):
        model.fit(rows.assign(error=deviation), "z")


def readings():
    """Six days at 40 stations."""
    rows = TRAIN[:40].loc[lambda own: own.index.repeat(6)].reset_index(drop=True)
    days = pd.to_timedelta(np.tile(np.arange(6), 40), "D")
    return rows.assign(z=rows["z"] + days.days, seen=pd.Timestamp("2024-01-01") + days)


@pytest.mark.parametrize("form", ["frame", "dask", "csv", "parquet"])
def test_the_dates_of_stations_are_not_pooled_unasked(form, tmp_path):
    rows, options = readings(), {"target": "z", "kernel": KERNEL}
    given = dd.from_pandas(rows, 3) if form == "dask" else rows
    if form in ("csv", "parquet"):
        getattr(rows, f"to_{form}")(given := tmp_path / f"stations.{form}", index=False)
    with pytest.raises(ValueError, match=r"'seen'.*6 layers.*time='seen'.*'pool': True"):
        dw.whiten(given, **options)
    expected = dw.whiten(rows.drop(columns="seen"), **options).y  # nothing tells these apart
    assert_allclose(dw.whiten(given, read_options={"pool": True}, **options).y, expected)
    assert len(dw.whiten(given, where="seen == '2024-01-02'", **options).y) == 40


def test_levels_and_files_are_not_pooled_unasked(tmp_path, capsys):
    rows = readings().assign(depth=lambda own: own.pop("seen").dt.day)
    with pytest.raises(ValueError, match="column 'depth'"):
        dw.whiten(rows, target="z", kernel=KERNEL)
    assert len(dw.whiten(rows, target="z", features=["depth"], kernel=KERNEL).y) == 240
    for depth, own in rows.groupby("depth"):
        own.drop(columns="depth").to_csv(tmp_path / f"{depth}.csv", index=False)
    words = ["run", f"{tmp_path}/*.csv", f"{tmp_path}/w.zarr", "--coords=lon,lat", "--target=z"]
    words += ["--range=0.1", "--nugget=0.1", "--quiet"]
    assert main(words) == 1
    assert "--pool" in capsys.readouterr().err
    assert main([*words, "--pool"]) == 0
    assert len(dw.open_zarr(tmp_path / "w.zarr").y) == 240


def test_each_band_is_filled_at_its_own_level():
    levels = xr.DataArray([1.0, 2, 9], {"band": ["blue", "red", "infrared"]})
    scene, options = (levels * padded_scene(np.nan)).rename("r"), {"coords": ("x", "y")}
    assert_allclose(dw.fill_gaps(scene, **options)["r"] / levels, 295, rtol=0.02)
    (filled, _) = dw.fill_gaps(scene, target="r[red]", **options).values()
    assert_allclose(filled, 2 * 295, rtol=0.02)


@pytest.mark.parametrize("scale", [1, 1000], ids=["on a chart", "read again as a plane"])
def test_a_job_that_dropped_an_outlier_resumes(scale, tmp_path):
    frame = with_value(FRAME, "z", [7], 5000).eval(f"lon = lon * {scale}\nlat = lat * {scale}")

    def whitened(**options):
        with pytest.warns(UserWarning, match="in 1 row: row 7"):
            return dw.whiten(
                frame, target="z", features=["a"], tile_size=200, **options
            ).y.compute()

    expected = whitened()
    for _ in range(2):  # the second run finds the first one's early stages freed
        assert_array_equal(whitened(scratch=tmp_path, resume=True), expected)
