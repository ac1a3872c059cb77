"""Keyed normal numbers. This also runs with the compiler off."""

import numpy as np
import pytest
from scipy import stats

from dask_whiten._compute.random import normals, shuffled


@pytest.mark.filterwarnings("ignore:overflow encountered")
def test_they_are_normal_and_independent_and_follow_the_key():
    keys = np.arange(2000, dtype=np.uint64)
    first, second = (normals(keys, np.uint64(salt)) for salt in (2**40, 2**41))
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    columns = np.hstack([first[1:], first[:-1], second[1:]])
    assert abs(np.corrcoef(columns.T) - np.eye(24)).max() < 4 / np.sqrt(len(keys))
    np.testing.assert_array_equal(normals(keys[::-7].copy(), np.uint64(2**40)), first[::-7])


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 17, 128, 129, 1000])
def test_the_random_order_has_every_position_once(n):
    order = shuffled(np.arange(n), n)
    assert sorted(order) == list(range(n))
    assert shuffled(np.arange(n)[::-3].copy(), n).tolist() == order[::-3].tolist()


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("n", [5_000, 2**31 + 5, 10**12])
def test_the_random_order_spreads_a_run_evenly(n):
    shares = shuffled(np.arange(n - 3000, n), n) / n
    assert stats.kstest(shares, "uniform").pvalue > 0.01
    cells = np.histogram2d(shares[:-1:2], shares[1::2], 5, [[0, 1]] * 2)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.01


@pytest.mark.filterwarnings("ignore:overflow")
def test_the_random_order_is_the_one_that_stores_have():
    assert shuffled(np.arange(5), 1_000_000).tolist() == [99221, 236096, 680005, 618488, 540914]
