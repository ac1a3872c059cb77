import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LassoCV, LinearRegression
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale

from dask_whiten.features import Eigenvectors, LassoSelector, _lasso


def sample(rows=103, columns=8):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns)) + 0.5 * random.normal(size=(rows, 1))
    y = 3 * X[:, 0] - 2 * X[:, 3] + random.normal(size=rows) + 50
    return X * np.geomspace(1e-2, 1e3, columns) + 1e4, y


@pytest.mark.parametrize("shape", [(103, 8), (24, 30)], ids=["tall", "wide"])
def test_matches_lasso_cv_with_the_one_standard_error_rule(shape):
    X, y = sample(*shape)
    selector = LassoSelector(cv=4).fit(X, y)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    oracle = LassoCV(cv=PredefinedSplit(np.arange(len(y)) % 4), tol=1e-9, max_iter=10**6).fit(Z, y)
    np.testing.assert_allclose(selector.alphas_, oracle.alphas_)
    np.testing.assert_allclose(selector.mse_path_, oracle.mse_path_, rtol=2e-3)
    mean = oracle.mse_path_.mean(axis=1)
    limit = mean.min() + oracle.mse_path_[mean.argmin()].std(ddof=1) / 2
    assert selector.alpha_ == pytest.approx(oracle.alphas_[mean <= limit].max())
    assert selector.alpha_ > oracle.alpha_
    expected = Lasso(selector.alpha_, tol=1e-10).fit(Z, y).coef_
    np.testing.assert_allclose(selector.coef_ * X.std(axis=0), expected, atol=1e-3)
    np.testing.assert_array_equal(selector.transform(X), X[:, expected != 0])


@pytest.mark.parametrize("columns", [54, 60, 120])
def test_as_many_columns_as_rows_need_no_coordinate_descent(columns, monkeypatch):
    X, y = sample(60, columns)
    monkeypatch.setattr(_lasso, "lasso_path", None)  # it takes up to 100,000 sweeps a penalty here
    selector = LassoSelector().fit(X, y)
    expected = Lasso(selector.alpha_, tol=1e-12, max_iter=10**6).fit(scale(X), y).coef_
    np.testing.assert_allclose(selector.coef_ * X.std(axis=0), expected, atol=1e-6)
    np.testing.assert_array_equal(selector.get_support(), expected != 0)


def test_a_repeated_column_in_a_wide_table_changes_no_error():
    X, y = sample(24, 20)
    once, twice = (LassoSelector(cv=4).fit(table, y) for table in (X, np.c_[X, X[:, :4]]))
    np.testing.assert_allclose(twice.mse_path_, once.mse_path_, rtol=2e-3)


def test_folds_follow_the_complete_rows_across_partitions():
    X, y = sample()
    X[[2, 40], 1] = np.nan
    lazy = da.from_array(X, ((7, 0, 13, 1, 9, 9, 9, 11, 20, 24), 3))
    with pytest.warns(UserWarning, match="2 rows in 'x1'"):
        selector = LassoSelector().fit(lazy, da.from_array(y, 30))
    expected = LassoSelector().fit(np.delete(X, [2, 40], axis=0), np.delete(y, [2, 40]))
    np.testing.assert_allclose(selector.mse_path_, expected.mse_path_, rtol=1e-4)
    np.testing.assert_array_equal(selector.transform(lazy).compute(), expected.transform(X))


def test_kept_columns_pass_through_and_constant_ones_go():
    X, y = sample()
    table = pd.DataFrame(X[:, [0, 3]], columns=["a", "b"]).assign(flat=0.1, soil="clay", z=y)
    found = LassoSelector(keep=["soil"]).fit_transform(dd.from_pandas(table, npartitions=2), "z")
    assert list(found.compute()) == ["a", "b", "soil"]


def test_selects_eigenvectors_in_a_pipeline():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.random((200, 3)), columns=["lon", "lat", "height"])
    y = np.sin(5 * table["lon"]) + table["height"] + random.normal(0, 0.1, 200)
    model = make_pipeline(
        Eigenvectors(n_components=40), LassoSelector(keep=["height"]), LinearRegression()
    ).fit(table[:150], y[:150])
    names = model[:-1].get_feature_names_out()
    assert names[0] == "height"
    assert len(names) < 41
    assert model.score(table[150:], y[150:]) > 0.9


def test_says_when_nothing_is_selected():
    random = np.random.default_rng(0)
    X = scale(random.normal(size=(200, 3)))
    with pytest.warns(UserWarning, match="kept no column"):
        assert LassoSelector().fit_transform(X, random.normal(size=200)).shape == (200, 0)


def test_mistakes_are_named():
    X, y = sample()
    with pytest.raises(ValueError, match="target is constant"):
        LassoSelector().fit(X, 0 * y + 0.1)
    with pytest.raises(ValueError, match="Lower cv"):
        LassoSelector().fit(X[:5], y[:5])
    with pytest.raises(ValueError, match="nothing to select"):
        LassoSelector(keep=range(8)).fit(X, y)
