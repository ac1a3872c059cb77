"""Local Moran's I, with a conditional permutation test that costs one look-up a row."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._base.checks import check_count
from .._base.errors import check_options
from .._engine.column import COLUMN_OPTIONS
from .._engine.graph.job import Job
from .._engine.graph.solving import map_neighborhoods
from .._engine.tile.bundle import Bundle
from .._engine.tile.chunks import Output
from .._engine.tile.neighborhood import Neighborhood
from .._io.rows.shuffled import refuse_if_shuffled
from . import _weights
from ._moran import MAX_PERMUTATIONS, TIE, link_column

_MOST_DRAWN_ROWS = 10_000_000
_OUTPUTS = {"statistic": Output(0), "p_value": Output(1), "cluster": Output(2, "int8")}


@dataclass(frozen=True, eq=False)
class LocalMoran:
    """Lazy arrays of shape (n,), with one value for each kept row, in input order.

    Attributes
    ----------
    statistic : dask.array.Array
    p_value : dask.array.Array
        Two-sided, and not corrected for the number of rows tested.
    cluster : dask.array.Array
        0 if not significant. Otherwise 1 for high among high, 2 for low among high, 3 for low
        among low, and 4 for high among low.
    row : dask.array.Array
        Each row's position in the input.
    """

    statistic: da.Array
    p_value: da.Array
    cluster: da.Array
    row: da.Array


def local_moran(
    data: Any,
    coords: Hashable | Sequence[Hashable] = ("lon", "lat"),
    values: Hashable = None,
    *,
    k: int = 5,
    permutations: int = 9_999,
    alpha: float = 0.05,
    random_state: int | np.random.Generator | None = 0,
    **options: Any,
) -> LocalMoran:
    """Find the clusters and outliers of a column (LISA; Anselin, 1995).

    ``I_i = (n - 1) * z_i * lag_i / sum(z**2)``, with z and the lag as in `moran`. The test holds
    row i in place and gives it ``k`` other rows at random. All rows share the same draws.

    Parameters
    ----------
    data, coords, values, k, random_state, **options
        As for `moran`.
    permutations : int
        The smallest p-value is ``2 / (permutations + 1)``.
    alpha : float
        The largest p-value that counts as a cluster. Pure noise marks about this share of rows.

    Returns
    -------
    LocalMoran
        With the Dask arrays ``statistic``, ``p_value``, ``cluster`` and ``row``.
    """
    most = min(MAX_PERMUTATIONS, _MOST_DRAWN_ROWS // check_count("k", k, _MOST_DRAWN_ROWS))
    permutations = check_count("permutations", permutations, most)
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05. Got {alpha!r}.")
    if alpha < 2 / (permutations + 1):
        raise ValueError(
            f"With permutations={permutations}, no p-value can be as low as alpha={alpha:g}. "
            f"Pass at least permutations={int(np.ceil(2 / alpha)) - 1}."
        )
    rng = np.random.default_rng(random_state)
    check_options(options, local_moran, COLUMN_OPTIONS)
    refuse_if_shuffled(data)
    job, tiled, links, scale = link_column(data, coords, values, k, options)
    n = tiled.n_rows
    tiles = tiled.layout.tiles
    drawn = np.array([rng.choice(n, k + 1, replace=False) for _ in range(permutations)])
    scores = (_values_at(job, tiles, drawn) - scale.mean[0]) / scale.deviation[0]
    function = functools.partial(_test_tile, k, n, scale, _Draws(drawn, scores), alpha)
    arrays = map_neighborhoods(job, links, tiles, function, len(_OUTPUTS), _OUTPUTS, tiled.chunks)
    return LocalMoran(**{name: arrays[name] for name in (*_OUTPUTS, "row")})


def _values_at(job: Job, tiles: list[Bundle], positions: np.ndarray) -> np.ndarray:
    """Fetch the values of the rows at ``positions`` from the tiles."""
    wanted, inverse = np.unique(positions, return_inverse=True)
    shared = job.share("drawn", 0, [wanted])
    values = np.empty(len(wanted))
    calls = [job.task("drawn", t, _look_up, tile, shared) for t, tile in enumerate(tiles)]
    for places, found in job.gather("", calls):
        values[places] = found
    return values[inverse].reshape(positions.shape)


def _look_up(tile: Bundle, shared: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    places, rows = _matches(shared[0], tile.read("position"))
    return places, tile.read("values")[rows, 0]


def _matches(wanted: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places in ``wanted`` that a tile holds, and the tile's rows for them."""
    order = np.argsort(position)
    rows = order[np.minimum(np.searchsorted(position[order], wanted), len(order) - 1)]
    places = np.flatnonzero(position[rows] == wanted)
    return places, rows[places]


class _Draws(NamedTuple):
    """Hold the random neighbours that all rows share: k + 1 distinct rows for each permutation.

    A row takes the first k of them. If it is itself among those, it takes the last one instead.
    """

    position: np.ndarray
    scores: np.ndarray

    def p_values(self, lag: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Return the two-sided p-value of each row's ``lag``."""
        size = len(self.scores)
        k = self.scores.shape[1] - 1
        usual = self.scores[:, :k].mean(axis=1)
        places, rows = _matches(self.position[:, :k].ravel(), position)
        draw, slot = np.divmod(places, k)
        swapped = usual[draw] + (self.scores[draw, k] - self.scores[draw, slot]) / k
        tails = []
        for sign in (1, -1):  # ties count in both tails, so that a flat patch is no cluster
            bound = sign * lag + TIE
            tail = np.searchsorted(np.sort(sign * usual), bound, side="right")
            np.add.at(tail, rows, (sign * swapped <= bound[rows]).astype(int))
            np.subtract.at(tail, rows, (sign * usual[draw] <= bound[rows]).astype(int))
            tails.append(tail)
        return np.minimum(2 * (np.minimum(*tails) + 1) / (size + 1), 1.0)


def _test_tile(
    k: int, n: int, scale: _weights.Scale, draws: _Draws, alpha: float, hood: Neighborhood
) -> np.ndarray:
    """Return the statistic, the p-value and the cluster of each row of one tile."""
    scores = scale.scores(hood)[:, 0]
    row_scores = scores[: hood.n_queries]
    lag = _weights.mean_over(scores, _weights.neighbors_of(hood, k))
    p_value = draws.p_values(lag, hood.queries.read("position"))
    p_value[np.abs(row_scores) < TIE] = 1.0  # at the mean, I_i is 0 whatever the neighbours are
    quadrant = np.where(lag > 0, np.where(row_scores > 0, 1, 2), np.where(row_scores > 0, 4, 3))
    columns = row_scores * lag * (n - 1) / n, p_value, np.where(p_value <= alpha, quadrant, 0)
    return hood.by_arrival(np.column_stack(columns))
