import pytest

from tests.io.helpers import clean_rows


@pytest.fixture
def rows():
    return clean_rows()


@pytest.fixture
def small_partitions(monkeypatch):
    """Make a few dozen rows span several partitions in every reader."""
    for module in (
        "formats.parquet",
        "grid",
        "formats.point_clouds",
        "formats.vectors",
        "rows.gridded.granules",
        "formats.delimited.reader",
    ):
        monkeypatch.setattr(f"dask_whiten._io.{module}.PARTITION_ROWS", 16)
    monkeypatch.setattr("dask_whiten._io.formats.frames.SLICE_ROWS", 16)
    monkeypatch.setattr("dask_whiten._io.formats.delimited.reader.BLOCK_BYTES", 2000)
    monkeypatch.setattr("dask_whiten._io.formats.delimited.fields._FEWEST_BYTES", 0)
