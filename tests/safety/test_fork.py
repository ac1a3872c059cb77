"""A forked child gives its parent's results, and leaves the parent as it was."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SLOW = [pytest.param(case, marks=pytest.mark.slow) for case in ("learners", "cluster", "storage")]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.parametrize("case", ["threads", "temporary_files", *SLOW])
def test_after_a_fork(case):
    env = {**os.environ, "OMP_NUM_THREADS": "2", "OMP_THREAD_LIMIT": "2"}
    command = [sys.executable, "-m", "tests.safety.forking", case]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
