"""`compare` and its command."""

import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import dask_whiten as dw
from dask_whiten.cli import main
from dask_whiten.model_selection._sample import Dataset, flattened
from tests.fields import field

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("one_thread"),
]
LINEAR = {"target": "z", "features": ["a"], "estimator": LinearRegression()}


@pytest.mark.parametrize("folds", ["random", "block"])
@pytest.mark.slow
def test_scores_are_those_of_a_cross_validation_by_hand(folds):
    frame = field(150)
    X, y = frame.drop(columns="z"), frame["z"]
    methods = ["plain", "kriging", "context", ("mine", LinearRegression())]
    lazy, planar = dd.from_pandas(frame, npartitions=3), {"metric": "euclidean"}
    table = dw.compare(lazy, methods=methods, folds=folds, n_splits=3, **planar, **LINEAR)
    cv = dw.model_selection.BlockKFold(3, **planar)
    cv = cv if folds == "block" else KFold(3, shuffle=True, random_state=0)
    in_context = dw.SpatialRegressor(LinearRegression(), method="context", **planar)
    models = LinearRegression(), dw.SpatialRegressor(**planar), in_context, LinearRegression()
    for name, model in zip([*methods[:3], "mine"], models, strict=True):
        error = y - cross_val_predict(model, X, y, cv=cv)
        moran = dw.diagnostics.moran(X.assign(e=error), values="e", permutations=0, **planar)
        assert table.loc[name, "rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))
        assert table.loc[name, "moran"] == pytest.approx(moran.statistic)


@pytest.mark.slow
def test_no_method_predicts_noise_with_text_gaps_and_the_date_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    frame = field(80).assign(kind=["p", "q"] * 40, z=np.random.default_rng(0).normal(size=80))
    frame["lon"] = (frame["lon"] + 359.5) % 360 - 180
    frame.loc[3, "a"] = np.nan
    options = {"estimator": DecisionTreeRegressor(random_state=0), "metric": "sphere"}
    with pytest.warns(UserWarning, match="Dropped 1 of 80") as caught:
        table = dw.compare(frame, target="z", features=["a", "kind"], n_splits=2, **options)
    assert len(caught) == 1
    assert 'pip install "torch>=' in table.loc["deepkriging", "note"]
    assert (table["rmse"].drop("deepkriging") > 0.9 * frame["z"].std()).all()


def test_the_flat_map_keeps_distances_across_the_date_line():
    X = field(3)[["lon", "lat"]].assign(lon=[179.5, -179.5, 180], lat=[60, 60, 61])
    flat = flattened(Dataset(X, np.zeros(3), ["lon", "lat"], None, "sphere")).to_numpy()
    np.testing.assert_allclose(np.ptp(flat, axis=0), [55.6, 111.2], rtol=0.01)


@pytest.mark.parametrize("metric", ["euclidean", "sphere"])
def test_the_methods_get_the_settled_metric(metric):
    frame = field(60)
    frame = frame.assign(lon=360 * frame["lon"] - 180, lat=90 - 40 * frame["lat"])
    options = {"target": "z", "estimator": Ridge(), "n_splits": 2, "metric": metric}
    table = dw.compare(frame, methods=["basis", "lags"], folds="random", **options)
    steps = {
        "basis": dw.features.Basis(n_levels=2, sparse_output=False, metric=metric),
        "lags": dw.features.SpatialLag(metric=metric),
    }
    for name, step in steps.items():
        cv = KFold(2, shuffle=True, random_state=0)
        model = make_pipeline(step, Ridge())
        error = frame["z"] - cross_val_predict(model, frame[["lon", "lat"]], frame["z"], cv=cv)
        assert table.loc[name, "rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))


def test_values_that_are_said_to_be_real_are_so_for_every_method():
    frame = field(100)
    frame.loc[::5, "z"] = -9999
    options = {"target": "z", "estimator": Ridge(), "n_splits": 2, "na_values": []}
    table = dw.compare(frame, methods=["kriging", "lags", "treeging"], **options)
    assert (table["rmse"] > 1000).all()


@pytest.mark.parametrize("method", ["plain", "lags"])
def test_catboost_may_have_a_list_among_its_settings(method):
    catboost = pytest.importorskip("catboost")
    learner = catboost.CatBoostRegressor(
        iterations=5, ignored_features=[0], verbose=0, thread_count=1, allow_writing_files=False
    )
    options = {"target": "z", "features": ["a"], "n_splits": 2}
    table = dw.compare(field(60), methods=[method, ("mine", learner)], estimator=learner, **options)
    assert table["rmse"].notna().all()
    assert not learner.is_fitted()


class Stranger(BaseEstimator):
    """Predicts 0, and refuses a location that it was trained on."""

    def fit(self, X, y):
        self.seen_ = set(X["lon"])
        return self

    def predict(self, X):
        assert list(X) == ["lon", "lat", "day"]
        assert not self.seen_ & set(X["lon"])
        return np.zeros(len(X))


def test_location_folds_on_thinned_stations():
    frame = field(30).iloc[np.arange(300) % 30].assign(day=np.arange(300) // 30)
    options = {"methods": [("zero", Stranger()), "backfit"], "folds": "location", "time": "day"}
    with pytest.warns(UserWarning, match=r"a random (9\d|1[01]\d) of the 300 rows"):
        table = dw.compare(frame, target="z", max_rows=100, estimator=Ridge(), **options)
    assert table.loc["zero", "rmse"] == pytest.approx(np.sqrt(np.mean(frame["z"] ** 2)), rel=0.2)
    assert table.loc["backfit", "note"].startswith("Skipped: method='backfit'")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["krigin"]}, "must be one of 'plain'"),
        ({"methods": ["plain", "plain"]}, "twice"),
        ({"methods": []}, "is empty"),
        ({"methods": ["lags"]}, "No method could run.*k=15"),
        ({"block_size": 1}, "only to block folds"),
        ({"n_splits": 13}, "at least 13 rows"),
        ({"target": ["z", "a"]}, "one column"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        dw.compare(field(12), **{"target": "z", **options})


def test_the_command(tmp_path, capsys):
    field(100).to_csv(path := tmp_path / "points.csv", index=False)
    flags = "--coords lon,lat --target z --methods kriging,backfit --folds block --n-splits 2"
    assert main(["compare", str(path), *flags.split()]) == 0
    out, err = capsys.readouterr()
    expected = dw.compare(path, target="z", methods="kriging", folds="block", n_splits=2)
    assert out.splitlines()[1].split()[:2] == ["kriging", f"{expected['rmse'].iloc[0]:.5g}"]
    assert out.splitlines()[2].split() == ["backfit", "-", "-", "-"]
    assert "backfit: Skipped" in out
    assert f"{expected['fold_distance'].iloc[0]:.5g} in these folds" in out
    assert f"{expected['map_distance'].iloc[0]:.5g} in a map of all rows" in out
    assert "kriging" in err


@pytest.mark.slow
def test_public_modules_load_on_first_use():
    script = (
        "import sys, dask_whiten as dw; assert 'sklearn' not in sys.modules; "
        "[getattr(dw, name) for name in dw.__all__]; dw.features.Basis, dw.models.Treeging; "
        "assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
