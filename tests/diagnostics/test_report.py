import functools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge

import dask_whiten as dw
from dask_whiten.cli import main
from dask_whiten.diagnostics import moran, report

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
    pytest.mark.usefixtures("one_thread"),
]
TRUTH = dw.Exponential(0.2, 0.2)
FIGURES = ("target", "before", "after", "variogram", "moran", "quantiles", "kernel", "tiles")
FIGURES += ("regions", "gaps")


@functools.cache
def field(n=1200):
    """An exact draw under TRUTH, with a large mean, a smooth feature and a rough one."""
    rng = np.random.default_rng(0)
    points = rng.random((n, 2))
    covariance = 0.8 * np.exp(-cdist(points, points) / 0.2) + 0.2 * np.eye(n)
    frame = pd.DataFrame(points, columns=["lon", "lat"])
    frame["a"], frame["b"] = np.sin(6 * frame.lon), rng.choice(["p", "q"], n)
    trend = 500 + 30 * frame.a + 10 * (frame.b == "p")
    frame["z"] = trend + np.linalg.cholesky(covariance) @ rng.standard_normal(n)
    return frame.assign(noise=trend + rng.standard_normal(n), exact=trend)


def whiten(kernel=TRUTH, target="z", n=1200, **options):
    options = {"features": ["a", "b"], "n_neighbors": 20, **options}
    return dw.whiten(field().iloc[:n], target=target, kernel=kernel, **options)


@pytest.mark.parametrize(
    ("kernel", "target", "passed", "words"),
    [
        (TRUTH, "z", True, "is gone"),
        (dw.Exponential(0.01, 0.2), "z", False, "correlation remains"),
        (dw.Exponential(0.2, 0.95), "z", False, "correlation remains"),
        (dw.Exponential(0, 0.2), "z", False, "correlation remains"),
        (dw.Exponential(0.2, 0.0), "z", False, "too far"),
        (TRUTH, "noise", False, "too far"),
        (dw.Exponential(0.2, 1), "noise", True, "No spatial correlation"),
    ],
)
def test_the_verdict(kernel, target, passed, words):
    found = report(whiten(kernel, target))
    assert found.passed is passed
    assert words in found.verdict


def test_a_wrong_scale_fails_though_no_correlation_is_left():
    frame = field().assign(error=np.where(np.arange(1200) % 8, 0.0, 9.0))  # noise that is not there
    kernel = dw.Exponential(0, 1, variance=1.0)
    found = report(
        dw.whiten(frame, target="noise", features=["a", "b"], kernel=kernel, noise="error")
    )
    assert not found.passed
    assert "does not fit" in found.verdict


@pytest.mark.slow
def test_a_variance_that_changes_with_place_fails_until_the_kernel_follows_it():
    frame = field().assign(z=lambda t: (t["z"] - t["exact"]) * np.exp(2 * t["lat"]))
    fixed, default = (
        report(dw.whiten(frame, target="z", kernel=kernel)) for kernel in (dw.Exponential(), None)
    )
    assert not fixed.passed
    assert re.search(r"changes with place, from 0\.\d+ to [2-9].*Adaptive\(\)", fixed.verdict)
    assert default.passed
    dots = default.plot("std", Figure().add_subplot()).collections[0]
    assert np.corrcoef(dots.get_offsets()[:, 1], np.log(dots.get_array()))[0, 1] > 0.8
    page = default.to_html()
    assert "Scores in block cross-validation" in page and 'alt="range"' in page
    with pytest.raises(ValueError, match="one of"):
        fixed.plot("std")


def test_a_variance_that_changes_with_the_gap_fails():
    frame = field()[["lon", "lat"]].assign(z=np.random.default_rng(1).standard_normal(1200))
    options = {"target": "z", "kernel": dw.Exponential(0, 1)}
    first = dw.whiten(frame, **options).graph.order.compute()[:150]  # those in the widest gaps
    frame.loc[first, "z"] *= 2
    assert "changes with the rows' gaps" in report(dw.whiten(frame, **options)).verdict


@pytest.mark.parametrize("row_order", ["input", "tile", "random"])
def test_figures_are_those_of_the_least_squares_residuals(row_order, tmp_path):
    frame = field().iloc[:400].copy()
    frame.loc[5, "a"] = np.nan
    options = {"features": ["a"], "tile_size": 90, "row_order": row_order}
    with pytest.warns(UserWarning, match="Dropped 1"):
        w = dw.whiten(frame, target=["noise", "z"], kernel=TRUTH, **options)
    X, y, frame = w.X.compute(), w.y.compute()[:, 1], frame.iloc[w.row.compute()]
    coef = np.linalg.lstsq(X, y)[0]
    frame = frame.assign(before=frame.z - coef[1] * frame.a, after=y - X @ coef)
    found = report(w if row_order == "tile" else w.to_zarr(tmp_path / "w.zarr"), target="z")
    for k, name in ((5, "before"), (5, "after"), (30, "after")):
        expected = moran(frame, values=name, k=k, permutations=0).statistic
        assert found.moran.loc[k, name] == pytest.approx(expected, abs=1e-10)
    with pytest.raises(ValueError, match="one of"):
        report(w)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"coords": "lon"},
        {"metric": "sphere", "kernel": dw.Matern(smoothness=1.2, range=20, nugget=0.2)},
        {
            "time": "a",
            "features": [],
            "kernel": dw.Separable(dw.Spherical(1, 0.2), dw.Exponential(1)),
        },
    ],
)
def test_every_figure_draws_on_given_axes(options):
    found = report(whiten(n=60, **options))
    for name in FIGURES:
        ax = Figure().add_subplot()
        assert found.plot(name, ax) is ax
        assert ax.has_data()


def test_the_command_writes_one_page_with_names_as_plain_text(tmp_path, capsys):
    names = {"z": "<script>$\\nope{$ 温度", "lon": '$a^^b$"'}
    frame = field().iloc[:200].rename(columns=names)
    w = dw.whiten(
        frame, (names["lon"], "lat"), target=names["z"], features=["a", "b"], kernel=TRUTH
    )
    store, path = tmp_path / "w.zarr", tmp_path / "report.html"
    w.to_zarr(store)
    path.write_text("mine")
    command = ["report", str(store), str(path), "--quiet"]
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert path.read_text() == "mine"
    assert main([*command, "--overwrite"]) == 0
    assert "is gone" in capsys.readouterr().out
    page = path.read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;$\\nope{$ 温度" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * len(FIGURES)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["report.html", "w.zarr"]
    with pytest.raises(ValueError, match="overlaps"):
        report(store, store / "zarr.json", overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"target": None}, "no target"), ({"target": "exact"}, "no residual"), ({"n": 9}, "20 rows")],
)
def test_nothing_to_report_on(options, message):
    with pytest.raises(ValueError, match=message):
        report(whiten(**{"n": 50, **options}))


def test_a_model_and_its_store_have_the_report_of_their_rows(tmp_path):
    frame = dw.datasets.make_scenario("linear", 300, random_state=0)
    options = {"features": ["x1"], "kernel": dw.Exponential(0.2, 0.25)}
    expected = report(dw.whiten(frame, target="y", **options)).moran
    for k, learner in enumerate((None, Ridge())):
        model = dw.SpatialRegressor(learner, method="whiten", **options)
        model.fit(frame, "y").save(tmp_path / f"{k}.zarr")
        for given in (model, tmp_path / f"{k}.zarr"):
            np.testing.assert_allclose(report(given).moran, expected, atol=1e-9)
