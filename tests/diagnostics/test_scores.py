import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from dask_whiten.diagnostics import scores

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    return rng.normal(size=40), rng.normal(size=40), rng.uniform(0.1, 2, 40)


def test_point_scores():
    assert scores([1, 2, 3], [1, 5, -1]) == pytest.approx({"mae": 7 / 3, "rmse": (25 / 3) ** 0.5})


def test_unsigned_integers_do_not_wrap():
    assert scores(np.uint8([1]), da.from_array(np.uint8([201]))) == {"mae": 200, "rmse": 200}


@pytest.mark.parametrize(("y", "mean", "std"), [(0, 0, 1), (3, 1, 0.5), (-2, 5, 4), (9, 0, 0.3)])
def test_crps_is_the_integrated_squared_gap_between_distribution_functions(y, mean, std):
    law = stats.norm(mean, std)
    below = integrate.quad(lambda t: law.cdf(t) ** 2, mean - 12 * std, y)[0]
    above = integrate.quad(lambda t: law.sf(t) ** 2, y, y + 12 * std)[0]
    assert scores([y], [mean], [std])["crps"] == pytest.approx(below + above, rel=1e-8)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_interval_score_and_coverage(data, level):
    y, mean, std = data
    lower, upper = stats.norm.interval(level, mean, std)
    miss = np.where(y < lower, lower - y, np.where(y > upper, y - upper, 0))
    result = scores(*data, level=level)
    assert result["interval_score"] == pytest.approx(
        np.mean(upper - lower + 2 / (1 - level) * miss)
    )
    assert result["coverage"] == np.mean(miss == 0)


@pytest.mark.parametrize("std", [0, [0, 0], 1e-310])
def test_zero_std_is_a_point_prediction(std):
    expected = {"mae": 1, "rmse": 2**0.5, "crps": 1, "interval_score": 40, "coverage": 0.5}
    assert scores([1, 2], [1, 4], std) == pytest.approx(expected)


CONTAINERS = {
    "list": list,
    "column": lambda values: values[:, None],
    "series": lambda values: pd.Series(values, index=np.arange(40)[::-1] // 2),
    "nullable": lambda values: pd.Series(values, dtype="Float64"),
    "masked": lambda values: np.ma.masked_equal(np.nan_to_num(values, nan=-999), -999),
    "dask array": lambda values: da.from_array(values, chunks=((9, 0, 1, 30),)),
    "unknown chunks": lambda values: dd.from_pandas(pd.Series(values), npartitions=4).values,
    "dask series": lambda values: dd.from_pandas(pd.Series(values, dtype="Float64"), npartitions=3),
}


@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_containers_agree_and_missing_rows_are_counted(data, wrap):
    y, prediction, std = data
    expected = scores(y[3:], prediction[3:], std[3:])
    y[:2] = prediction[1] = std[2] = np.nan
    for other in (wrap(prediction), da.from_array(prediction, chunks=7)):
        with pytest.warns(UserWarning, match=r"3 of 40 rows .*y: 2, prediction: 1, std: 1"):
            assert scores(wrap(y), other, wrap(std)) == pytest.approx(expected, rel=1e-12)


def test_one_std_for_all_rows_of_a_dask_array(data):
    y, prediction, _ = data
    expected = scores(y, prediction, np.full(40, 0.7))
    assert scores(da.from_array(y, chunks=9), prediction, 0.7) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1]), "y has 2 rows but prediction has 1"),
        (([1, 2], [1, np.inf]), "prediction is infinite in 1 row"),
        (([1, 2], [1, 2], [1, -1]), "std is negative in 1 row"),
        (([1, np.nan], [np.nan, 2]), "Every row has a NaN"),
        (([], []), "no rows"),
        ((da.zeros(0), []), "no rows"),
        ((["a"], [1]), "y must hold numbers"),
        ((np.ones((2, 2)), [1, 2]), r"shape \(2, 2\)"),
        ((pd.Series([1, 2]), pd.Series([2, 1], index=[1, 0])), "different orders"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        scores(*arguments)


def test_level_is_a_probability():
    with pytest.raises(ValueError, match="between 0 and 1"):
        scores([1], [1], [1], level=95)
