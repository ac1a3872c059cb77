"""What estimation does only from MANY_ROWS on, which these tests lower."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dask_whiten as dw
from dask_whiten._compute.order import scramble
from dask_whiten._model.kernel import estimation, sampling, search
from tests.fields import patchy, waves

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def searches(monkeypatch):
    """The scanned rows of each search, with patches that are small beside a few thousand rows."""
    monkeypatch.setattr(estimation, "MANY_ROWS", 0)
    for name, value in {"N_PATCHES": 4, "SHAPE_PATCH_ROWS": 100, "THINNEST_ROWS": 300}.items():
        monkeypatch.setattr(sampling, name, value)
    found, move = [], search.Search.move
    monkeypatch.setattr(
        search.Search, "move", lambda self, to: (found.append(self.scanned), move(self, to))
    )
    return found


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_terms_that_are_drawn_once_give_the_same_bits(monkeypatch, tmp_path, wide):
    frame = patchy(3_000).assign(c=pd.Categorical(np.arange(3_000) % 20))
    options = {"target": "z", "features": ["a", "c"][: 1 + wide], "tile_size": 800}
    monkeypatch.setattr(estimation, "TERM_BUDGET", 600)
    expected, thinned, thin = dw.whiten(frame, **options).y.compute(), [], sampling._thin
    monkeypatch.setattr(sampling, "MANY_ROWS", 0)
    monkeypatch.setattr(sampling, "_thin", lambda *own: thinned.append(1) or thin(*own))
    np.testing.assert_array_equal(dw.whiten(frame, **options, scratch=tmp_path).y, expected)
    assert len(thinned) >= 3 * 4


def test_all_rows_are_searched_once_under_the_distance_of_the_patches(searches):
    frame = waves(8_000, stretch=(1, 4))
    found = dw.whiten(frame, target="z", tile_size=2_500)
    sizes = [scanned.n_kept for scanned in searches]
    assert sizes.count(8_000) == 1
    assert max(sizes[:-1]) < 1_500
    angle, ratio = found.kernel.anisotropy
    assert abs(np.sin(np.radians(angle))) < 0.15
    assert ratio == pytest.approx(4, rel=0.4)
    again = dw.whiten(frame, target="z", tile_size=2_500, kernel=found.kernel)
    np.testing.assert_array_equal(again.y, found.y)


def test_the_patches_are_the_nearest_rows_whatever_the_partitions(searches):
    frame = waves(8_000).round({"lon": 2, "lat": 2}).assign(c=np.repeat(["b", "a"], 4_000))
    kernels, chosen = [], []
    for data in (frame, dd.from_pandas(frame, 19)):
        searches.clear()
        with dask.config.set(scheduler="synchronous"):
            kernels.append(dw.whiten(data, target="z", features=["c"], metric="euclidean").kernel)
        chosen.append(searches[0].parts[0].read("values"))
    assert kernels[0] == kernels[1]
    np.testing.assert_array_equal(*chosen)

    points, draw = frame[["lon", "lat"]].to_numpy(), scramble(np.arange(8_000) ^ sampling._SALT)
    draw, job = draw / 2.0**64 + 0.5, search.Job(None, False)
    expected = {*np.flatnonzero(draw < 300 / 8_000)}
    for centres, _ in job.gather("", searches[-1].samples(job, "coords", 4)):
        for centre, rows in ((c, np.flatnonzero(draw < s)) for c in centres for s in (1, 1 / 8)):
            squares = ((points[rows] - centre) ** 2).sum(axis=1)
            expected |= {*rows[np.lexsort((rows, squares))[:100]]}
    rows = frame.iloc[sorted(expected)]
    np.testing.assert_array_equal(chosen[0], np.column_stack([rows["c"] == "b", rows["z"]]))


@pytest.mark.slow
def test_patches_that_say_nothing_leave_the_estimate_to_all_rows(searches, monkeypatch):
    frame = waves(4_000)
    dw.whiten(frame, target="z")
    seen = frame["z"].isin(searches[0].parts[0].read("values")[:, 0])
    frame.loc[seen, "z"] = 0.0
    found = dw.whiten(frame, target="z").kernel
    monkeypatch.setattr(estimation, "MANY_ROWS", 10**9)
    assert dw.whiten(frame, target="z").kernel == found
