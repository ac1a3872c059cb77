"""Response by learner by kernel by input form by use. Each cell is right, or refused with why."""

import itertools
import warnings
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, Ridge

import dask_whiten as dw

pytestmark = [
    pytest.mark.filterwarnings("ignore:Dropped", "error::RuntimeWarning"),
    pytest.mark.usefixtures("one_thread"),
]

MODELS = [("normal", method) for method in (None, "context", "whiten", "backfit")]
MODELS += itertools.product(("count", "positive", "class"), (None, "context", "whiten"))
MODELS += [("binomial", None), ("binomial", "context")]
KERNELS = {"default": None, "named": dw.Exponential(4.0, 0.05, variance=1.0)}
FORMS = {
    "pandas": lambda grid: grid.to_dataframe().reset_index(),
    "dask": lambda grid: dd.from_pandas(FORMS["pandas"](grid), npartitions=2),
    "grid": lambda grid: grid,
}
# A use, whom it is refused to, and the reason that they get.
REFUSED = [
    ("fill", {"pandas", "dask"}, ValueError, "grid"),
    *((use, {"class"}, AttributeError, "0/1 indicator") for use in ("draws", "average")),
]


def scene(response):
    random, axis = np.random.default_rng(0), np.arange(11.0) + 0.5
    a = random.normal(size=(11, 11))
    f = np.sin(axis / 2) + np.cos(axis[:, None] / 3) + 0.5 * a + 0.1 * random.normal(size=a.shape)
    z = {
        "normal": f,
        "count": random.poisson(4 * np.exp(f)),
        "positive": np.maximum(f + 0.5, 0) ** 2,
        "class": f + 0.2 * random.normal(size=a.shape) > 0,
    }.get(response)
    z = random.binomial(20, 1 / (1 + np.exp(-f))) if z is None else z
    layers = {"a": (("y", "x"), a), "z": (("y", "x"), z * 1.0)}
    layers["trials"] = ("y", "x"), np.full(a.shape, 20.0)
    return xr.Dataset(layers, {"y": axis, "x": axis}), random.random(a.shape) < 0.3


def numbers(*arrays):
    return [np.asarray(array, float) for array in dask.compute(*arrays)]


def predict(c):
    assert np.corrcoef(c.mean[c.gaps], c.truth[c.gaps])[0, 1] > 0.65


def interval(c):
    if c.response == "class":
        (chances,) = numbers(c.model.predict_proba(c.new))
        assert_array_equal(chances.argmax(axis=1), c.mean)
        assert metrics.log_loss(c.truth[c.gaps], chances[c.gaps]) < 0.5
        return
    lower, upper = numbers(*c.model.predict_interval(c.new, 0.9))
    assert ((lower <= c.truth) & (c.truth <= upper))[c.gaps].mean() > 0.75
    assert (upper - lower)[c.gaps].mean() < 2.5 * c.truth.std()


def draws(c):
    found, std = numbers(c.model.sample(c.new, 400), c.model.predict(c.new, return_std=True)[1])
    assert np.mean(abs(found.mean(axis=1) - c.mean) <= 0.2 * std + 0.01) > 0.95
    assert found.std(axis=1).mean() == pytest.approx(std.mean(), rel=0.05)


def average(c):
    found = c.model.predict_average(c.new).iloc[0]
    assert found["mean"] == pytest.approx(c.mean.mean())
    assert 0 < found["std"] < c.truth.std() / 4


def map(c):
    rasters = {name: c.grid[name] for name in ("a", "trials")[: 1 + (c.response == "binomial")]}
    found = c.model.predict_grid(like=c.grid["a"], covariates=rasters).sortby("y")
    assert_allclose(found["prediction"].values.ravel(), c.mean, rtol=1e-5, atol=1e-6)


def fill(c):
    found = dw.fill_gaps(c.train, coords=("x", "y"), target="z", estimator=c.model)
    expected = np.where(c.gaps, c.mean, c.truth)
    assert_allclose(found["z"].values.ravel(), expected, rtol=1e-5, atol=1e-6)


def save(c):
    c.model.save(c.path)
    assert_array_equal(*numbers(dw.load(c.path, allow_pickle=True).predict(c.new)), c.mean)


def report(c):
    if c.response != "normal" and c.model.estimator is not None and c.model.method == "whiten":
        with pytest.raises(ValueError, match="a report runs no learner"):
            dw.diagnostics.report(c.model)
        return
    found = dw.diagnostics.report(c.model).moran.iloc[0]
    assert abs(found["after"]) < found["before"] / 2


def score(c):
    metric = metrics.accuracy_score if c.response == "class" else metrics.r2_score
    with warnings.catch_warnings(action="ignore"):  # of the rows with no target
        found = c.model.score(c.train, "z", progress=False)
    assert found == pytest.approx(metric(c.truth[~c.gaps], c.mean[~c.gaps]))


def uses():
    """Models get one form and one kernel in turn. The rest are slow, as is a family's "whiten"."""
    for (k, model), (i, kernel), (j, form) in itertools.product(
        enumerate(MODELS), enumerate(KERNELS), enumerate(FORMS)
    ):
        is_quick = i == k % len(KERNELS) and j == k % len(FORMS)
        is_quick &= model[0] == "normal" or model[1] != "whiten"
        yield pytest.param(*model, kernel, form, marks=[pytest.mark.slow] * (not is_quick))


@pytest.mark.parametrize(("response", "learner", "kernel", "form"), list(uses()))
def test_every_use(response, learner, kernel, form, tmp_path):
    grid, gaps = scene(response)
    options = {"coords": ("x", "y"), "features": ["a"], "kernel": KERNELS[kernel], "n_neighbors": 8}
    options["method"] = learner or "whiten"
    options |= {"exposure": "trials"} if response == "binomial" else {}
    if response == "class":
        model = dw.SpatialClassifier(learner and LogisticRegression(), **options)
    else:
        model = dw.SpatialRegressor(learner and Ridge(), family=response, **options)
    c = SimpleNamespace(response=response, form=form, grid=grid, path=tmp_path / "model.zarr")
    c.train, c.new = FORMS[form](grid.assign(z=grid["z"].where(~gaps))), FORMS[form](grid)
    c.model, c.truth, c.gaps = model.fit(c.train, "z"), grid["z"].values.ravel(), gaps.ravel()
    (c.mean,) = numbers(model.predict(c.new))
    for use in (predict, interval, draws, average, map, fill, save, report, score):
        reasons = [r[2:] for r in REFUSED if r[0] == use.__name__ and r[1] & {response, form}]
        if reasons:
            with pytest.raises(reasons[0][0], match=reasons[0][1]):
                use(c)
        else:
            use(c)
