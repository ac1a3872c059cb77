"""What earlier releases stored opens whole and predicts the same. Never rewrite the fixtures."""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import dask_whiten as dw
from dask_whiten.cli import main
from tests.fields import krige

pytestmark = pytest.mark.usefixtures("one_thread")
DATA = Path(__file__).parent / "data"


def test_format_version_1(tmp_path):
    """The store has several tiles, a split pile, dates, a category, noise and a dropped row."""
    shutil.unpack_archive(DATA / "format_1.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    w = dw.open_zarr(tmp_path / "store.zarr")
    assert w.feature_names == expected["feature_names"]
    assert w.kernel == dw.Separable(
        dw.Matern(smoothness=1.2, range=0.4, nugget=0.1, anisotropy=(30, 2), variance=3),
        dw.Exponential(range=5),
    )
    for name in ("X", "y", "variance", "row"):
        assert_array_equal(getattr(w, name), expected[name])
        assert_array_equal(xr.open_zarr(tmp_path / "store.zarr")[name], expected[name])
    assert_array_equal(w.graph.order, expected["order"])
    assert_array_equal(w.graph.neighbors, expected["neighbors"])
    for name, values in krige(w, pd.DataFrame(expected["new"])).items():
        assert_allclose(values, expected[name], rtol=1e-9)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """What commit 259bcc3 wrote: stores, pickles, their inputs, and what they gave."""
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(DATA / "released_259bcc3.zip", folder)
    return folder


@pytest.mark.parametrize(
    "name", ["default", "sphere_time_two_targets", "noise", "grid", "given_kernel"]
)
def test_a_released_store_opens_whole_and_predicts_the_same(released, name, tmp_path):
    expected, path = np.load(released / "expected.npz"), released / f"{name}.zarr"
    w = dw.open_zarr(path)
    for array in ("X", "y", "variance", "row"):
        assert_array_equal(getattr(w, array), expected[f"{name}.{array}"])
    if name == "grid":
        assert_array_equal(w.to_grid().y, expected["grid.to_grid"])
    new = w.transform(pd.read_csv(released / "new.csv"))
    assert_allclose(new.X, expected[f"{name}.new_X"], rtol=1e-9, atol=1e-12)
    assert_allclose(new.variance, expected[f"{name}.new_variance"], rtol=1e-9)
    ones = np.ones((12, *w.y.shape[1:]))
    assert_allclose(new.recorrelate(ones), expected[f"{name}.recorrelated"], rtol=1e-9)

    output = tmp_path / "predictions.csv"
    assert not main(["predict", str(path), str(released / "new.csv"), str(output), "--quiet"])
    pd.testing.assert_frame_equal(
        pd.read_csv(output), pd.read_csv(released / f"{name}.csv"), rtol=1e-9, atol=1e-12
    )


with zipfile.ZipFile(DATA / "released_259bcc3.zip") as archive:
    PICKLES = json.loads(archive.read("pickles.json"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", PICKLES)
def test_a_released_pickle_loads_and_gives_the_same(released, name):
    expected, columns = np.load(released / "expected.npz"), PICKLES[name]["columns"]
    train, new = (pd.read_csv(released / f"{part}.csv") for part in ("train", "new"))
    new = new[columns].dropna() if PICKLES[name]["complete_rows"] else new[columns]
    old = pickle.loads((released / f"{name}.pickle").read_bytes())
    methods = PICKLES[name]["methods"]
    if name == "unfitted":  # its fit is today's, and so is the calibration of its intervals
        methods = [method for method in methods if method != "predict_interval"]
        with pytest.warns(UserWarning, match="Dropped 1 "):
            old.fit(train[columns], train["y"])
    for model in (old, pickle.loads(pickle.dumps(old))):
        for method in methods:
            found = np.asarray(getattr(model, method)(new), float)
            rtol = 1e-5 if name.startswith("deepkriging") else 1e-9  # the network is float32
            assert_allclose(found, expected[f"{name}.{method}"], rtol=rtol, atol=1e-12)
        if name == "backfit":  # whose tiles hold residuals
            assert_allclose(model.predict_average(new)["mean"], np.nanmean(model.predict(new)))
        if name == "lag":
            assert_allclose(model.transform(train[columns]), expected["lag.training"], rtol=1e-9)


with zipfile.ZipFile(DATA / "released_0b36180.zip") as archive:
    NAMES = json.loads(archive.read("names.json"))


@pytest.fixture(scope="module")
def second(tmp_path_factory):
    """What commit 0b36180 wrote, with the script that it ran."""
    folder = tmp_path_factory.mktemp("second")
    shutil.unpack_archive(DATA / "released_0b36180.zip", folder)
    return folder


def assert_says_the_same(model, name, folder):
    expected, new = np.load(folder / "expected.npz"), pd.read_csv(folder / "new.csv")
    if isinstance(model, dw.SpatialClassifier):
        assert_array_equal(model.predict(new).astype(str), expected[f"{name}.labels"])
        found = {"predict_proba": model.predict_proba(new)}
    else:
        found = {
            "predict": model.predict(new, return_std=True),
            "predict_interval": model.predict_interval(new, 0.9),
            "predict_components": model.predict_components(new),
        }
    if isinstance(model.kernel_, dw.Adaptive):
        found["at"] = model.kernel_.at(new)
    for method, values in found.items():
        assert_allclose(values, expected[f"{name}.{method}"], rtol=1e-8, atol=1e-9, err_msg=method)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", NAMES["models"])
def test_a_saved_or_pickled_model_says_the_same_and_can_be_saved_again(second, name, tmp_path):
    if name == "three_classes_learner" and "multi_class" in LogisticRegression().get_params():
        pytest.skip("a newer scikit-learn pickled its learner, which this one cannot use")
    assert_says_the_same(dw.load(second / f"{name}.zarr", allow_pickle=True), name, second)
    pickled = pickle.loads((second / f"{name}.pickle").read_bytes())
    pickle.loads(pickle.dumps(pickled)).save(tmp_path / "again.zarr")
    assert_says_the_same(dw.load(tmp_path / "again.zarr", allow_pickle=True), name, second)


def assert_opens_whole(name, folder):
    expected, w = np.load(folder / "expected.npz"), dw.open_zarr(folder / f"{name}.zarr")
    for array in ("X", "y", "variance", "row"):
        assert_array_equal(getattr(w, array), expected[f"{name}.{array}"])
    new = w.transform(pd.read_csv(folder / "new.csv"))
    assert_allclose(new.X, expected[f"{name}.new_X"], rtol=1e-8, atol=1e-9)
    assert_says_the_same(dw.load(folder / f"{name}.zarr"), name, folder)


@pytest.mark.parametrize("name", NAMES["stores"])
def test_a_store_under_the_default_kernel_opens_whole_and_says_the_same(second, name):
    assert_opens_whole(name, second)


with zipfile.ZipFile(DATA / "released_29f25ad.zip") as archive:
    THIRD = json.loads(archive.read("names.json"))


@pytest.fixture(scope="module")
def third(tmp_path_factory):
    """What commit 29f25ad wrote, with the script that it ran."""
    folder = tmp_path_factory.mktemp("third")
    shutil.unpack_archive(DATA / "released_29f25ad.zip", folder)
    return folder


def saved_and_pickled(folder, name):
    pickled = pickle.loads((folder / f"{name}.pickle").read_bytes())
    return dw.load(folder / f"{name}.zarr", allow_pickle=True), pickled


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore:These standard deviations and intervals are the kernel's")
@pytest.mark.parametrize("name", THIRD["models"])
def test_a_model_of_version_3_says_the_same_and_can_be_saved_again(third, name, tmp_path):
    if "classes" in name and "multi_class" in LogisticRegression().get_params():
        pytest.skip("a newer scikit-learn pickled its learner, which this one cannot use")
    saved, pickled = saved_and_pickled(third, name)
    assert_says_the_same(saved, name, third)
    pickle.loads(pickle.dumps(pickled)).save(tmp_path / "again.zarr")
    assert_says_the_same(dw.load(tmp_path / "again.zarr", allow_pickle=True), name, third)


@pytest.mark.parametrize("name", THIRD["stores"])
def test_a_store_of_version_3_opens_whole_and_says_the_same(third, name):
    assert_opens_whole(name, third)
    root = json.loads((third / f"{name}.zarr/zarr.json").read_text())
    assert root["attributes"]["dask_whiten"]["format_version"] == 3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(("name", "method"), THIRD["others"].items())
def test_the_other_pickles_of_version_3_give_the_same(third, name, method):
    expected, old = np.load(third / "expected.npz"), (third / f"{name}.pickle").read_bytes()
    for part in ("new", "train"):
        rows = pd.read_csv(third / f"{part}.csv")[["lon", "lat", "a"]]
        found = np.asarray(getattr(pickle.loads(old), method)(rows), float)
        assert_allclose(found, expected[f"{name}.{part}"], rtol=1e-5, atol=1e-6)


def test_pickled_folds_of_version_3_are_the_same(third):
    folds = pickle.loads((third / "block_folds.pickle").read_bytes())
    found = [test for _, test in folds.split(pd.read_csv(third / "train.csv"))]
    assert_array_equal(np.concatenate(found), np.load(third / "expected.npz")["block_folds"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "target", "method", "metric"),
    [
        ("whiten_by_default", "z", "whiten", "euclidean"),
        ("classes_by_default", "two", "whiten", "euclidean"),
        ("context", "z", "context", "euclidean"),
        ("sphere_named", "z", "whiten", "sphere"),
        ("sphere_by_units", None, "whiten", "sphere"),
    ],
)
def test_an_old_model_fits_again_as_it_did(third, name, target, method, metric):
    expected, train = np.load(third / "expected.npz"), pd.read_csv(third / "train.csv")
    for model in map(clone, saved_and_pickled(third, name)):
        assert (model.method, model.metric) == (method, metric)
        if target == "z" and model.kernel is not None:  # the default one is estimated anew
            found = model.fit(train, target).predict(pd.read_csv(third / "new.csv"))
            assert_allclose(found, expected[f"{name}.predict"][0], atol=0.01 * train["z"].std())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_parameters_that_an_old_estimator_lacked_have_their_old_meaning(second, third):
    for model in saved_and_pickled(second, "two_classes"):
        assert (clone(model).method, clone(model).metric) == ("whiten", "euclidean")
    for name in THIRD["others"]:
        model = clone(pickle.loads((third / f"{name}.pickle").read_bytes()))
        assert model.metric == ("sphere" if name == "lag_sphere" else "euclidean")
