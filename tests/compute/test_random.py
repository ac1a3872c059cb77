"""Keyed normal numbers. This also runs with the compiler off."""

import numpy as np
import pytest
from scipy import stats

from dask_whiten._compute.random import normals


@pytest.mark.filterwarnings("ignore:overflow encountered")
def test_they_are_normal_and_independent_and_follow_the_key():
    keys = np.arange(2000, dtype=np.uint64)
    first, second = (normals(keys, np.uint64(salt)) for salt in (2**40, 2**41))
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    columns = np.hstack([first[1:], first[:-1], second[1:]])
    assert abs(np.corrcoef(columns.T) - np.eye(24)).max() < 4 / np.sqrt(len(keys))
    np.testing.assert_array_equal(normals(keys[::-7].copy(), np.uint64(2**40)), first[::-7])
