import os
import subprocess
import sys

import pytest
from sklearn.linear_model import Ridge

import dask_whiten as dw
from tests.fields import waves

FRAME = waves(1_500, stretch=(1, 4))
START = ["Read", "Order", "Neighbours"]


def bars(capsys):
    """The label of each, once it is full."""
    lines = [
        line.rpartition("\r")[2] for line in capsys.readouterr().err.split("\n") if "|" in line
    ]
    assert all("100%" in line for line in lines)
    return [line[:15].strip() for line in lines]


def test_there_is_one_bar_for_each_step(capsys):
    model = dw.SpatialRegressor(Ridge(), features=["a"], method="backfit", tile_size=500)
    assert model.fit(FRAME, "z", progress=True).kernel_.anisotropy  # so it searched again
    assert bars(capsys) == [*START, "Kernel", "Backfit", "Cross-validate"]
    model.predict(FRAME, progress=True)
    assert bars(capsys) == ["Read", "Neighbours", "Predict"]
    dw.whiten(FRAME, kernel=dw.Exponential(0.1, 0.1), progress=True)
    assert bars(capsys) == START
    dw.whiten(FRAME, target="z", progress=False)
    assert not bars(capsys)


@pytest.mark.slow
def test_the_first_run_says_that_it_compiles_and_leaves_the_solve_to_another_process(tmp_path):
    code = """
import dask, dask_whiten as dw
from dask_whiten._compute import jit, variants
data = dw.datasets.make_scenario("linear", 500, random_state=0)
with dask.config.set(num_workers=2):
    for _ in range(2):
        dw.whiten(data, target="y", progress=True).y.compute()
solves = variants.solve_stationary, variants.solve_singles
print(sum(len(jit._DISPATCHERS[solve].stats.cache_misses) for solve in solves))
"""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    for n_said in (1, 0):
        options = {"env": environment, "capture_output": True, "text": True, "check": True}
        found = subprocess.run(
            [sys.executable, "-W", "error::ResourceWarning", "-c", code], **options
        )
        assert (found.stderr.count("Compiling"), found.stdout) == (n_said, "0\n")
        assert "Warning" not in found.stderr
