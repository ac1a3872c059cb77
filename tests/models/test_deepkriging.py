import pickle
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator

from dask_whiten.models import DeepKriging, _design

torch = pytest.importorskip("torch")

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.random((600, 3)), columns=["lon", "lat", "height"])
TABLE["soil"] = RANDOM.choice(["clay", "sand"], 600)
TABLE["z"] = 1000 + np.sin(9 * TABLE["lon"]) + TABLE["height"] + (TABLE["soil"] == "sand")
TRAIN, TEST = TABLE[:500], TABLE[500:]


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def small(**options):
    settings = {"n_levels": 1, "hidden_layer_sizes": (32,), "n_epochs": 15, "learning_rate": 0.01}
    return DeepKriging(**{**settings, "random_state": 0, **options})


@pytest.fixture(scope="module")
def regressor():
    return small().fit(TRAIN, "z")


@pytest.mark.slow
def test_regression_learns_the_surface_and_both_kinds_of_feature(regressor):
    assert regressor.score(TEST, "z") > 0.9
    assert not hasattr(regressor, "predict_proba")
    assert not hasattr(regressor, "predict_interval")


@pytest.mark.slow
def test_dropout_does_not_shrink_the_predictions():
    model = small(hidden_layer_sizes=(32, 32, 32), n_members=2).fit(TRAIN, "z")
    assert np.polyfit(TEST["z"], model.predict(TEST), 1)[0] == pytest.approx(1, abs=0.06)


def test_classification_returns_the_labels():
    labels = np.array(["west", "middle", "east"])[(TABLE["lon"] * 3).astype(int)]
    X = dd.from_pandas(TABLE[["lon", "lat"]], npartitions=2)
    model = small(task="classification", n_epochs=5).fit(X, labels)
    assert list(model.classes_) == ["east", "middle", "west"]
    assert model.score(X, labels) > 0.9
    np.testing.assert_allclose(model.predict_proba(X).compute().sum(axis=1), 1)
    gap = pd.DataFrame({"lon": [np.nan], "lat": [0.5]})
    assert np.isnan(model.predict_proba(gap)).all()
    with pytest.raises(ValueError, match="no class"):
        model.predict(gap)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.slow
def test_a_distribution_finds_two_modes_and_covers():
    random = np.random.default_rng(0)
    X = random.random((2000, 1))
    y = X[:, 0] + random.choice([-2, 2], 2000) + random.normal(0, 0.3, 2000)
    model = small(coords=0, task="distribution", n_bins=30, n_members=4).fit(X[:1000], y[:1000])
    lower, upper = da.compute(*model.predict_interval(da.from_array(X[1000:], 400), level=0.8))
    assert 0.74 < np.mean((lower <= y[1000:]) & (y[1000:] <= upper)) < 0.9
    left, between, right = model.predict_density([[0.5]], [-1.5, 0.5, 2.5])[0]
    assert min(left, right) > 10 * between
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_quantiles(X, [5, 95])
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_interval(X, level=95)


@pytest.mark.slow
def test_sorted_partitions_stream_to_the_same_fit(monkeypatch):
    monkeypatch.setattr(_design, "_BUCKET_VALUES", 600)
    table = TRAIN.sort_values("lon", ignore_index=True)
    state = torch.get_rng_state()
    expected = small(hidden_layer_sizes=(32, 32), dropout=0.1).fit(table, "z")
    found = small(hidden_layer_sizes=(32, 32), dropout=0.1).fit(dd.from_pandas(table, 7), "z")
    predicted = found.predict(dd.from_pandas(TEST, npartitions=3))
    assert isinstance(predicted, da.Array)
    np.testing.assert_allclose(predicted.compute(), expected.predict(TEST), rtol=1e-13)
    assert found.score(TEST, "z") > 0.85
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.filterwarnings("error")
def test_gaps_and_unseen_categories(regressor):
    new = TEST[:3].assign(height=[np.nan, 0.5, 0.5], soil=["clay", None, "peat"])
    with pytest.warns(UserWarning, match="peat"):
        assert list(np.isnan(regressor.predict(new))) == [True, True, False]
    with pytest.warns(UserWarning, match="1 row in 'height', 1 row in 'soil'"):
        model = small(n_epochs=1).fit(new, "z")
    assert model.predict(new[2:]) == pytest.approx(new["z"].iloc[2])


def test_only_fitting_needs_torch(regressor, monkeypatch):
    expected = regressor.predict(TEST)
    monkeypatch.setitem(sys.modules, "torch", None)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(regressor)).predict(TEST), expected)
    with pytest.raises(ImportError, match=r'pip install "torch>='):
        small().fit(TRAIN, "z")


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"task": "density"}, "z", "task must be"),
        ({"task": "classification"}, "z", "continuous"),
        ({"task": "distribution"}, np.ones(500), "constant"),
        ({"dropout": 1}, "z", "dropout"),
        ({"hidden_layer_sizes": ()}, "z", "hidden_layer_sizes"),
        ({"learning_rate": 1e30}, "z", "Lower learning_rate"),
        ({}, "soil", "'soil' holds text"),
    ],
)
def test_mistakes_are_named(options, y, message):
    with pytest.raises(ValueError, match=message):
        small(**options).fit(TRAIN, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("task", ["regression", "classification", "distribution"])
def test_estimator_checks(task):
    reason = "It predicts rows with NaN, and no class label can mean 'missing'."
    check_estimator(
        small(coords=0, task=task, n_epochs=6, learning_rate=0.03, n_members=1),
        expected_failed_checks={"check_estimators_pickle": reason}
        if task == "classification"
        else {},
        on_skip=None,
    )


def test_numbers_held_as_objects_are_not_categories():
    plain, boxed = (
        small(n_epochs=1).fit(TRAIN.astype({"height": t}), "z") for t in (float, object)
    )
    np.testing.assert_array_equal(boxed.predict(TEST), plain.predict(TEST))


@pytest.mark.parametrize("n_levels", [0, 1])
@pytest.mark.parametrize("south", [60, -90])
def test_the_sphere_has_no_tear(n_levels, south):
    rows = pd.DataFrame({"lon": 360 * TABLE["lon"] - 180, "lat": 90 + (south - 90) * TABLE["lat"]})
    rows["z"] = np.cos(np.radians(rows["lon"])) * np.cos(np.radians(rows["lat"]))
    model = small(coords=("lat", "lon"), n_levels=n_levels, n_epochs=40).fit(rows, "z")
    assert model.score(rows, "z") > 0.9
    west = pd.DataFrame({"lon": [179.999, 260, 0], "lat": [70, 70, 89.999]})
    east = west.assign(lon=[-179.999, -100, 180])
    np.testing.assert_allclose(model.predict(west), model.predict(east), atol=1e-3)
