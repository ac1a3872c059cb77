"""The regressor, a store, `fill_gaps` and the commands are faces of one model."""

import pickle
import pickletools
import subprocess
import sys

import dask.array as da
import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score

import dask_whiten as dw
from dask_whiten._store import rows
from dask_whiten.cli import main
from tests.fields import field
from tests.oracles import correlation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KERNEL = dw.Exponential(0.2, 0.15)
FRAME = field(330).assign(soil=np.resize(["clay", "sand", "peat"], 330), id=np.arange(330))
TRAIN, NEW, FEATURES = FRAME[:300], FRAME[300:], ["a", "soil"]
KINDS = [(None, "whiten"), (Ridge(), "whiten"), (Ridge(), "backfit")]


def regressor(estimator=None, method="whiten", **options):
    options = {"kernel": KERNEL, "features": FEATURES, "tile_size": 120, **options}
    return dw.SpatialRegressor(estimator, method=method, **options)


def command(store, folder, *flags):
    NEW.to_parquet(folder / "new.parquet")
    paths = (store, folder / "new.parquet", folder / "out.parquet")
    assert not main(["predict", *map(str, paths), "--quiet", "--overwrite", *flags])
    return pd.read_parquet(paths[2])[["prediction", "std"]].to_numpy().T


def scene():
    y, x = np.mgrid[:14, :16] / 16
    a = np.random.default_rng(0).normal(size=x.shape)
    z = np.where(np.hypot(x - 0.5, y - 0.4) < 0.2, np.nan, np.sin(5 * x) + y + a)
    dims = ("lat", "lon")
    return xr.Dataset({"z": (dims, z), "a": (dims, a)}, {"lat": y[:, 0], "lon": x[0]})


def test_a_regressor_a_store_and_the_command_agree(tmp_path, monkeypatch):
    expected = regressor(n_predict_neighbors=30).fit(TRAIN, "z").predict(NEW, return_std=True)
    TRAIN.to_parquet(tmp_path / "train.parquet")
    flags = "--coords lon,lat --target z --features a,soil --range 0.2 --nugget 0.15 --quiet"
    paths = [str(tmp_path / "train.parquet"), str(tmp_path / "w.zarr")]
    assert not main(["run", *paths, *flags.split(), "--tile-size", "120"])

    monkeypatch.delattr(rows.RowArray, "_over")  # the trend is stored, so no whitened row is read
    loaded = dw.load(tmp_path / "w.zarr").predict(NEW, return_std=True)
    assert_allclose(loaded, expected, rtol=1e-11)
    assert_array_equal(command(tmp_path / "w.zarr", tmp_path), loaded)


@pytest.mark.parametrize(("estimator", "method"), KINDS)
def test_a_saved_model_gives_the_same_bits(estimator, method, tmp_path):
    model, path = regressor(estimator, method).fit(TRAIN, "z"), tmp_path / "model.zarr"
    expected, flags = model.predict(NEW, return_std=True), ["--allow-pickle"] * bool(estimator)
    model.save(path)
    loaded = dw.load(path, allow_pickle=estimator is not None)
    assert_array_equal(loaded.predict(NEW, return_std=True), expected)
    assert_array_equal(loaded.predict_components(NEW), model.predict_components(NEW))
    assert_array_equal(command(path, tmp_path, *flags), expected)
    assert repr(loaded) == repr(model) and loaded.kernel_ == model.kernel_
    assert_array_equal(loaded.estimator_.coef_, model.estimator_.coef_)
    assert_array_equal(pickle.loads(pickle.dumps(loaded)).predict(NEW), expected[0])
    with pytest.raises(ValueError, match="overwrite"):
        model.save(path)
    with pytest.raises(ValueError, match="input"):
        loaded.save(path, overwrite=True)
    with pytest.raises(ValueError, match="is a saved model"):
        dw.open_zarr(path)


class Marking(Ridge):
    loads = 0

    def __setstate__(self, state):
        Marking.loads += 1
        super().__setstate__(state)


def test_nothing_is_unpickled_without_leave(tmp_path, capsys):
    regressor(Marking()).fit(TRAIN, "z").save(tmp_path / "model.zarr")
    before = Marking.loads
    with pytest.raises(ValueError, match=r"'Marking'.*run any code.*allow_pickle=True"):
        dw.load(tmp_path / "model.zarr")
    assert not main(["info", str(tmp_path / "model.zarr")])
    assert "Model" in capsys.readouterr().out
    assert Marking.loads == before


def test_arrays_and_a_wide_trend_are_saved(tmp_path):
    X = np.random.default_rng(0).random((200, 32))
    model = dw.SpatialRegressor(coords=np.array([3, 1]), kernel=KERNEL).fit(X, X.sum(axis=1) ** 2)
    model.save(tmp_path / "model.zarr")
    loaded = dw.load(tmp_path / "model.zarr")
    assert_array_equal(loaded.predict(X[:9] / 2, True), model.predict(X[:9] / 2, True))
    dw.whiten(X, (3, 1), target=0, features=[5], kernel=KERNEL).to_zarr(tmp_path / "w.zarr")
    direct = dw.SpatialRegressor(coords=(0, 1), kernel=KERNEL, n_predict_neighbors=30)
    expected = direct.fit(X[:, [3, 1, 5]], X[:, 0]).predict(X[:9, [3, 1, 5]] / 2)
    assert_allclose(dw.load(tmp_path / "w.zarr").predict(X[:9] / 2), expected)


def test_a_store_of_several_targets_predicts_each(tmp_path):
    both = TRAIN.assign(t=TRAIN["z"] ** 2)
    dw.whiten(both, target=["z", "t"], kernel=KERNEL).to_zarr(tmp_path / "w.zarr")
    found = np.array(dw.load(tmp_path / "w.zarr").predict(NEW, return_std=True))
    for k, name in enumerate(["z", "t"]):
        one = regressor(features=[], n_predict_neighbors=30, tile_size=999).fit(both, name)
        assert_allclose(found[..., k], one.predict(NEW, return_std=True))


def test_every_input_form(tmp_path):
    model = regressor().fit(TRAIN, "z")
    expected = model.predict(NEW)
    TRAIN[:100].to_parquet(tmp_path / "0.parquet")
    TRAIN[100:].to_parquet(tmp_path / "1.parquet")
    pd.concat([NEW, NEW[:1].assign(a=-9)]).to_csv(tmp_path / "new.csv", sep=";", decimal=",")
    from_files = regressor().fit(str(tmp_path / "*.parquet"), "z")
    assert_array_equal(from_files.predict(NEW[NEW.columns[::-1]]), expected)
    lazy = model.predict(tmp_path / "new.csv", na_values=-9)
    assert isinstance(lazy, da.Array)
    assert_allclose(lazy, [*expected, np.nan])
    score = model.score(tmp_path / "new.csv", "z", na_values=-9)
    assert score == pytest.approx(r2_score(NEW["z"], expected))
    indexed = regressor().fit(TRAIN.set_index(["lat", "lon"]), "z")
    assert_array_equal(indexed.predict(NEW.set_index(["lat", "lon"])), expected)

    train, new = (
        geopandas.GeoDataFrame(t, geometry=geopandas.points_from_xy(t["lon"], t["lat"]), crs=32610)
        for t in (TRAIN, NEW)
    )
    train.to_parquet(tmp_path / "points.pq")
    points = regressor(coords="geometry").fit(tmp_path / "points.pq", "z")
    assert_array_equal(points.predict(new), expected)
    with pytest.raises(ValueError, match="name of the target"):
        regressor().fit(tmp_path / "0.parquet", TRAIN["z"])
    with pytest.raises(TypeError, match="Did you mean 'na_values'"):
        model.predict(NEW, na_value=-9)


def test_a_grid_has_no_features_unless_named_and_gives_a_value_a_cell():
    grid = scene()
    cells = grid.to_dataframe().reset_index()
    with pytest.warns(UserWarning, match="Dropped"):
        model = dw.SpatialRegressor(kernel=KERNEL).fit(grid, "z")
    table = dw.SpatialRegressor(kernel=KERNEL).fit(cells[["lon", "lat", "z"]].dropna(), "z")
    assert_array_equal(model.predict(grid), table.predict(cells[["lon", "lat"]]))
    assert_array_equal(model.predict(grid["a"]), model.predict(grid))


@pytest.mark.parametrize(("estimator", "method"), KINDS)
def test_fill_gaps_is_the_regressor(estimator, method):
    grid, options = scene(), {"estimator": estimator, "method": method, "features": ["a"]}
    filled = dw.fill_gaps(grid, target="z", kernel=KERNEL, **options)
    cells = grid.to_dataframe().reset_index()
    gap, model = cells["z"].isna(), dw.SpatialRegressor(kernel=KERNEL, **options)
    expected = model.fit(cells[~gap], "z").predict(cells[gap], return_std=True)
    assert_allclose([filled[name].values.ravel()[gap] for name in ("z", "std")], expected)


def test_unfilled_gaps_and_unused_cells_are_counted():
    grid = scene()
    grid["a"][6, 4:9] = np.nan  # one observed cell, then four of the gap's
    with pytest.warns(UserWarning) as caught:
        filled = dw.fill_gaps(grid, target="z", features=["a"], kernel=KERNEL)
    gaps, cells = (str(warning.message) for warning in caught)
    assert gaps.startswith(f"4 of {int(grid['z'].isnull().sum())} gaps stay unfilled, because 'a'")
    assert "1 observed cell, where 'a'" in cells
    assert filled["z"].isnull().sum() == 4


@pytest.mark.parametrize("variance", [1.0, 25.0])
def test_a_given_variance_scales_std(variance, tmp_path):
    train, kernel = TRAIN[:20], dw.Exponential(0.2, 0.15, variance=variance)
    matrix = correlation(pd.concat([train, NEW])[["lon", "lat"]].to_numpy(), 0.2, 0.15)
    system = np.block([[matrix[:20, :20], np.ones((20, 1))], [np.ones(20), 0]])
    sides = np.vstack([matrix[:20, 20:], np.ones(30)])
    expected = np.sqrt(variance * (1 - (np.linalg.solve(system, sides) * sides).sum(axis=0)))
    assert_allclose(
        regressor(kernel=kernel, features=[]).fit(train, "z").predict(NEW, True)[1], expected
    )
    dw.whiten(train, target="z", kernel=kernel).to_zarr(tmp_path / "w.zarr")
    assert_allclose(command(tmp_path / "w.zarr", tmp_path)[1], expected)


@pytest.mark.parametrize("method", ["whiten", "backfit"])
def test_a_given_variance_holds_with_a_learner(method):
    kernel = dw.Exponential(0.2, 0.15, variance=400.0)
    plain, learnt = (regressor(e, method, kernel=kernel).fit(TRAIN, "z") for e in (None, Ridge()))
    assert_allclose(learnt.predict(NEW, True)[1], plain.predict(NEW, True)[1], rtol=0.05)


@pytest.mark.parametrize(
    ("change", "n_far"),
    [
        (lambda t: t.assign(lon=t["lat"], lat=t["lon"]), 30),
        (lambda t: t.assign(lon=t["lon"] * 1e5), 30),
        (lambda t: t.assign(lon=t["lon"] + 100), 30),
        (lambda t: t.assign(lat=np.where(t["id"] == 305, -t["lat"], t["lat"])), 1),
    ],
)
def test_new_rows_far_from_the_data_are_counted(change, n_far):
    train, new = (t.assign(lon=t["lon"] - 110, lat=t["lat"] + 30) for t in (TRAIN, NEW))
    model = regressor().fit(train, "z")
    model.predict(new.assign(lon=new["lon"] + 1))  # next to the data is no mistake
    for call in (model.predict, dw.whiten(train, kernel=KERNEL).transform):
        with pytest.warns(UserWarning, match=f"^{n_far} of 30 new rows lie far"):
            call(change(new))


def test_pickles_name_no_private_module_and_carry_a_version():
    X, y = TRAIN[["lon", "lat", "a"]], TRAIN["z"]
    small = {"n_levels": 1, "hidden_layer_sizes": (2,), "n_epochs": 1, "n_members": 1}
    models = [
        *(dw.SpatialRegressor(e, method=m, kernel=KERNEL) for e, m in KINDS),
        dw.SpatialRegressor(),
        dw.models.Treeging(n_estimators=2),
        dw.models.DeepKriging(task="distribution", **small),
        *(getattr(dw.features, name)() for name in dw.features.__all__),
    ]
    fitted = [model.fit(X, y) for model in models]
    data = pickle.dumps(
        [*fitted, *(getattr(dw.model_selection, name)() for name in dw.model_selection.__all__)]
    )
    texts = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    assert "dask_whiten.models" in texts
    assert not [text for text in texts if text.startswith("dask_whiten") and "._" in text]
    state = {**fitted[0].__getstate__(), "dask_whiten_pickle": 99}
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        dw.SpatialRegressor().__setstate__(state)


def our_globals(value):
    """List the module and the name of everything of ours that a pickle imports."""
    operations = pickletools.genops(pickle.dumps(value, protocol=3))  # which spells each one out
    named = {tuple(text.split()) for operation, text, _ in operations if operation.name == "GLOBAL"}
    return {(module, name) for module, name in named if module.startswith("dask_whiten")}


@pytest.mark.parametrize("metric", ["euclidean", "sphere"])
def test_pickles_name_only_public_classes(metric):
    X, y = TRAIN[["lon", "lat", "a"]], TRAIN["z"]
    small = {"n_levels": 1, "hidden_layer_sizes": (2,), "n_epochs": 1}
    learnt = dw.SpatialRegressor(metric=metric).fit(X, y).kernel_
    named = dw.SpatialRegressor(kernel=dw.Matern(smoothness=1.5), metric=metric).fit(X, y).kernel_
    models = [
        *(dw.SpatialRegressor(kernel=kernel, metric=metric) for kernel in (None, learnt, named)),
        *(dw.SpatialRegressor(e, method=m, kernel=named, metric=metric) for e, m in KINDS),
        dw.models.Treeging(n_estimators=2, metric=metric),
        dw.models.DeepKriging(metric=metric, **small),
        dw.features.Basis(metric=metric),
        dw.features.Eigenvectors(metric=metric),
        dw.features.SpatialLag(metric=metric),
        dw.features.LassoSelector(),
    ]
    fitted = [model.fit(X, y) for model in models]
    fitted.append(dw.SpatialClassifier(metric=metric).fit(X, y > y.median()))
    for value in (*fitted, learnt, named, dw.Separable(named, dw.Exponential(1))):
        found = our_globals(value)
        assert found
        for module, name in found:
            assert "._" not in module and name in sys.modules[module].__all__, (value, module, name)


@pytest.mark.parametrize("kernel", [None, dw.Exponential()])
def test_a_pickled_kernel_still_knows_that_its_range_is_in_km(kernel):
    fitted = dw.whiten(TRAIN, target="z", kernel=kernel, metric="sphere")
    loaded = pickle.loads(pickle.dumps(fitted.kernel))
    assert loaded == fitted.kernel and vars(loaded).keys() == vars(fitted.kernel).keys()
    expected = dw.whiten(TRAIN, target="z", kernel=fitted.kernel, metric="sphere")
    assert_array_equal(dw.whiten(TRAIN, target="z", kernel=loaded).y, expected.y)


def test_a_new_process_loads_a_saved_model_and_a_released_pickle(tmp_path):
    model = regressor().fit(TRAIN, "z")
    model.save(tmp_path / "model.zarr")
    NEW.to_parquet(tmp_path / "new.parquet")
    archive = __file__.replace("api/test_one_model.py", "data/released_259bcc3.zip")
    code = f"""
import pickle, zipfile
pickle.loads(zipfile.ZipFile({archive!r}).read("backfit.pickle"))
import dask_whiten as dw
print(dw.load("model.zarr").predict("new.parquet").compute().tolist())"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == str(model.predict(NEW).tolist())
