"""The report on classes, counts and amounts."""

import functools
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr
from sklearn.linear_model import LogisticRegression, Ridge

import dask_whiten as dw
from dask_whiten._api import recipe
from dask_whiten._model.response.base import Gaussian, Observed
from dask_whiten._model.response.binomial import Binomial
from dask_whiten._model.response.counts import Counts
from dask_whiten.cli import main
from dask_whiten.diagnostics import report
from dask_whiten.diagnostics._quantile_residuals import quantile_residuals

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("one_thread"),
]
TARGETS = ("count", "binomial", "positive", "two", "three")
NAMES = np.array(["<script>", "_bare", "$\\nope{$"])
KERNEL = dw.Exponential(0.2, 0.0, variance=4.0)


@functools.cache
def rows(n=900):
    random = np.random.default_rng(0)
    points = random.random((n, 2))
    root = np.linalg.cholesky(4 * np.exp(-cdist(points, points) / 0.2) + 1e-9 * np.eye(n))
    fields = root @ random.standard_normal((n, 3))
    frame = pd.DataFrame(points, columns=["x", "y"])
    frame["a"] = random.normal(size=n)
    frame["effort"] = random.integers(1, 20, n)
    f = fields[:, 0] + 0.5 * frame["a"].to_numpy()
    frame["count"] = random.poisson(0.3 * frame["effort"] * np.exp(f / 2))
    frame["binomial"] = random.binomial(frame["effort"], expit(f))
    frame["positive"] = np.maximum(f + 1 + 0.5 * random.normal(size=n), 0) ** 2
    frame["two"] = random.random(n) < expit(f)
    frame["three"] = NAMES[(fields + random.gumbel(size=(n, 3))).argmax(axis=1)]
    return frame


def model_of(target, learner=None, **options):
    options = {"coords": ("x", "y"), "features": ["a"], "n_neighbors": 15, **options}
    if target in ("two", "three"):
        return dw.SpatialClassifier(learner, **options)
    exposure = None if target == "positive" else "effort"
    return dw.SpatialRegressor(learner, family=target, exposure=exposure, **options)


@functools.cache
def fitted(target):
    return model_of(target).fit(rows(), target)


@pytest.mark.parametrize("family", ["count", "binomial"])
def test_a_residual_lies_between_the_simulated_chances_of_less_and_of_no_more(family):
    random, n_draws = np.random.default_rng(0), 200_000
    mean, variance = random.normal(size=12), random.uniform(0.01, 2, 12)
    exposure = random.integers(1, 6, 12).astype(float)
    f = random.normal(mean, np.sqrt(variance), (n_draws, 12))
    if family == "count":
        response = Counts(1.0, knee=1e9, size=2.0, extra_zeros=0.2)
        drawn = random.poisson(exposure * np.exp(f) * random.gamma(2, 1 / 2, f.shape))
        drawn *= random.random(f.shape) > 0.2
    else:
        response = Binomial(0.5)
        drawn = random.binomial(exposure.astype(int), expit(f))
    seen, field = Observed(1.0 * drawn[0], exposure), Gaussian(mean[:, None], variance[:, None])
    for share, expected in ((0, drawn < drawn[0]), (1, drawn <= drawn[0])):
        found = ndtr(quantile_residuals(response, seen, field, np.full(12, share)))
        np.testing.assert_allclose(found, expected.mean(axis=0), atol=0.005)


@pytest.mark.parametrize("target", TARGETS)
def test_the_right_family_passes_with_standard_normal_residuals(target):
    found = report(fitted(target))
    assert found.passed and "is gone" in found.verdict
    residuals = found.plot("after", Figure().add_subplot()).collections[0].get_array()
    assert stats.kstest(residuals, "norm").statistic < 0.06
    loss = "crps" if "crps" in found.scores else "log_loss"
    assert found.scores.loc["after", loss] < 0.9 * found.scores.loc["before", loss]
    table = found.calibration
    assert ((table["observed"] - table["predicted"]).abs() < 4 * table["standard_error"]).all()
    for name in ("target", "calibration", "ranks", "variogram"):
        assert found.plot(name, Figure().add_subplot()).has_data()


def test_the_scores_from_the_features_alone_are_those_of_a_logistic_regression():
    found = report(model_of("two", kernel=dw.Exponential(1e-6, variance=1e-4)).fit(rows(), "two"))
    chances = LogisticRegression().fit(rows()[["a"]], rows()["two"]).predict_proba(rows()[["a"]])
    expected = dw.diagnostics.scores(rows()["two"], chances)
    assert found.scores.loc["before"].to_dict() == pytest.approx(expected, rel=0.01)
    table = found.calibration
    assert table["observed"] @ table["n_rows"] == pytest.approx(rows()["two"].sum())
    assert not found.passed and "correlation remains" in found.verdict


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_wrong_scatter_or_the_wrong_probabilities_fail_though_no_correlation_is_left():
    frame = rows().assign(count=3 + (rows()["a"] > 0), effort=1)
    found = report(model_of("count", features=[]).fit(frame, "count"))
    assert re.search("not calibrated.* the variance 0", found.verdict)
    frame = rows().assign(two=rows()["a"].abs() > 0.7, a=np.exp(2 * rows()["a"]))
    found = report(model_of("two", kernel=dw.Exponential(1e-6, variance=1e-4)).fit(frame, "two"))
    assert re.search("not calibrated.* probability of the class 'True' is", found.verdict)


def test_tiles_partitions_and_a_store_change_nothing(tmp_path):
    model = model_of("count", kernel=KERNEL, tile_size=250)
    expected = report(model.fit(rows(), "count"))
    assert expected.moran.loc[5, "after"] < expected.moran.loc[5, "before"] / 5
    model.fit(dd.from_pandas(rows(), npartitions=3), "count").save(tmp_path / "m.zarr")
    found = report(tmp_path / "m.zarr")
    for name in ("moran", "scores", "calibration"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.slow
def test_worker_processes_give_the_same(client, tmp_path):
    model = model_of("three", kernel=KERNEL, tile_size=250, scratch=tmp_path)
    found = report(model.fit(dd.from_pandas(rows(), npartitions=3), "three"))
    with dask.config.set(scheduler="synchronous"):
        expected = report(model_of("three", kernel=KERNEL, tile_size=250).fit(rows(), "three"))
    pd.testing.assert_frame_equal(found.moran, expected.moran)


def test_the_command_needs_no_learner_and_keeps_labels_as_text(tmp_path, capsys):
    model = model_of("three", LogisticRegression(max_iter=1000), kernel=KERNEL)
    model.fit(rows()[:300], "three").save(tmp_path / "m.zarr")
    assert main(["report", str(tmp_path / "m.zarr"), str(tmp_path / "r.html"), "--quiet"]) == 0
    assert "Moran's I" in capsys.readouterr().out
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert 'alt="calibration"' in page and "with neighbours" in page


def test_models_that_cannot_predict_their_own_rows_are_refused(monkeypatch):
    backfitted = model_of("count", Ridge(), kernel=KERNEL, method="backfit")
    with pytest.raises(ValueError, match="method='context'"):
        report(backfitted.fit(rows()[:200], "count"))
    monkeypatch.setattr(recipe, "with_observations", lambda job, training, *_: training)
    with pytest.raises(ValueError, match="Fit it again"):
        report(model_of("count", kernel=KERNEL).fit(rows()[:200], "count"))
