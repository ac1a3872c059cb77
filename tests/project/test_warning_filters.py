"""No task may save and restore the process's warning filters."""

import re
import warnings
from pathlib import Path

import pytest

import dask_whiten
from dask_whiten._base.errors import ignoring


def test_only_one_module_touches_the_filters():
    package = Path(dask_whiten.__file__).parent
    touching = re.compile("catch_warnings|simplefilter|filterwarnings|resetwarnings")
    found = [path for path in package.rglob("*.py") if touching.search(path.read_text())]
    assert found == [package / "_base/errors.py"]


def test_blocks_that_overlap_as_in_two_threads_leave_nothing_behind():
    warnings.simplefilter("error")
    before, first, second = list(warnings.filters), ignoring("Noise"), ignoring("Noise")
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    warnings.warn("Noise", stacklevel=1)
    with pytest.raises(UserWarning):
        warnings.warn("Signal", stacklevel=1)
    second.__exit__(None, None, None)
    assert warnings.filters == before
