"""Limits that turn an accident into a quick error. They are listed in docs/inputs.md."""

MAX_NEIGHBORS = 500
MAX_DIMENSIONS = 16
MAX_COLUMNS = 5_000  # after one-hot encoding
MAX_LEVELS = 1_000  # of one category column
MAX_TILES = 200_000
MAX_TILE_BYTES = 4 * 2**30  # of one tile's columns and neighbour sets
MAX_GATHERED_BYTES = 2**29  # of Dask input, for a learner that needs its rows in memory
MAX_CELLS = 10**11  # of a map
MAX_CONDITION = 1_000_000  # characters of where=
MAX_WORD = 300  # characters of one name, number or text in it
MAX_ROW = 32 * 2**20  # characters in one row of a text file
MAX_MAGNITUDE = 1e100  # of a coordinate, so that squared distances stay finite

PARTITION_ROWS = 500_000  # at most, where a reader chooses how to split its input
