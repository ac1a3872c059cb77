"""Global Moran's I."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.checks import MAX_NEIGHBORS, check_count
from .._base.errors import check_options, count, warn
from .._engine.column import COLUMN_OPTIONS, tile_column
from .._engine.graph import linking
from .._engine.graph.job import Job
from .._engine.tile.bundle import Bundle
from .._engine.tiled import Tiled
from . import _weights

MAX_PERMUTATIONS = 1_000_000
TIE = 1e-10  # standardised statistics this close are equal but for rounding
_MOST_PERMUTED_LINKS = 500_000
_MOST_EXCESS_KURTOSIS = 1.0


@dataclass(frozen=True)
class Moran:
    """Global Moran's I and its test.

    Attributes
    ----------
    statistic : float
    p_value : float
        Two-sided: the chance of an I this far from ``expected`` if the values were shuffled.
    expected, z_score : float
        The mean of I over all permutations, ``-1 / (n - 1)``, and I's distance from it in their
        standard deviations.
    n_rows : int
        The rows used.
    permutations : int
        How many were drawn. 0 means that ``p_value`` is the normal tail of ``z_score``.
    """

    statistic: float
    p_value: float
    expected: float
    z_score: float
    n_rows: int
    permutations: int


def moran(
    data: Any,
    coords: Hashable | Sequence[Hashable] = ("lon", "lat"),
    values: Hashable = None,
    *,
    k: int = 5,
    permutations: int = 999,
    random_state: int | np.random.Generator | None = 0,
    **options: Any,
) -> Moran:
    """Measure how much each value resembles those of its nearest neighbours.

    ``I = sum(z_i * lag_i) / sum(z_i**2)``, where z is the centred value and ``lag_i`` the mean of z
    over the ``k`` nearest other rows (Moran, 1950, with row-standardised weights). Rows with NaN
    are dropped before the search, with a warning.

    The values are permuted when ``n * k`` is at most 500,000. Beyond that the permutation
    distribution is taken as normal, with its exact mean and variance (Cliff and Ord, 1981).

    Parameters
    ----------
    data, coords
        As for `whiten`.
    values : column
    k : int
        Neighbours of each row.
    permutations : int
        0 takes the normal distribution at any size.
    random_state : int, numpy.random.Generator or None
    **options
        ``metric``, ``tile_size``, ``where``, ``crs``, ``covariates``, ``na_values``,
        ``read_options``, ``storage_options``, ``scratch`` and ``progress``, as for `whiten`. A
        covariate can be the ``values``, or be tested in ``where``.

    Returns
    -------
    Moran
        With ``statistic``, ``p_value``, ``expected``, ``z_score``, ``n_rows``, ``permutations``.
    """
    if permutations != 0:
        permutations = check_count("permutations", permutations, MAX_PERMUTATIONS)
    rng = np.random.default_rng(random_state)
    check_options(options, moran, COLUMN_OPTIONS)
    job, tiled, links, scale = link_column(data, coords, values, k, options)
    n = tiled.n_rows
    tiles = tiled.layout.tiles
    (measured,) = measure(job, links, tiles, k, scale)
    if permutations and n * k <= _MOST_PERMUTED_LINKS:
        hoods = enumerate(links.neighborhoods(job, tiles))
        parts = [job.task("graph", t, _weights.graph_part, hood, k, scale) for t, hood in hoods]
        test = job.task("permute", 0, _permute, parts, permutations, rng.integers(2**63))
        distance = np.abs(job.gather("Permute", [test])[0] - measured.expected)
        as_far = np.count_nonzero(distance >= abs(measured.statistic - measured.expected) - TIE)
        p_value = (int(as_far) + 1) / (permutations + 1)
    else:
        permutations = 0
        p_value = math.erfc(abs(measured.z_score) / math.sqrt(2))
        # I sums about n k / 2 products of two values, each with the square of their kurtosis.
        kurtosis = measured.kurtosis
        if 2 * kurtosis**2 / (n * k) > _MOST_EXCESS_KURTOSIS:
            warn(
                f"A few extreme rows dominate {values!r} (kurtosis {kurtosis:,.0f}), so the "
                "normal p-value of Moran's I is unreliable. Test its ranks or its logarithm."
            )
    return Moran(measured.statistic, p_value, measured.expected, measured.z_score, n, permutations)


def link_column(
    data: Any, coords: Any, values: Hashable, k: int, options: dict[str, Any]
) -> tuple[Job, Tiled, linking.Links, _weights.Scale]:
    """Tile a column, and find each row's ``k`` nearest other rows."""
    k = check_count("k", k, MAX_NEIGHBORS)
    job, tiled = tile_column(data, coords, values, k, options)
    if tiled.n_rows < (fewest := max(k + 2, 4)):
        raise ValueError(
            f"Moran's I with k={k} needs at least {fewest} rows, and the input keeps "
            f"{count(tiled.n_rows, 'row')}. Lower k, or give more rows."
        )
    scale = scale_of(job, tiled.layout.tiles, values)
    return job, tiled, linking.connect(job, tiled.layout, k, "others"), scale


def scale_of(job: Job, tiles: list[Bundle], name: Hashable) -> _weights.Scale:
    """Pool the tiles' moments. ``name`` is the column to blame if one cannot be standardised."""
    calls = [job.task("moments", t, _weights.moments, tile) for t, tile in enumerate(tiles)]
    means, variances, lows, highs = np.swapaxes(job.gather("", calls), 0, 1)
    sizes = [tile.meta["n"] for tile in tiles]
    if (lows.min(axis=0) == highs.max(axis=0)).any():
        raise ValueError(f"Column {name!r} is constant, so it has no correlation to measure.")
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.average(means, axis=0, weights=sizes)
        variance = np.average(variances + (means - mean) ** 2, axis=0, weights=sizes)
    if not ((variance > 1e-290) & (variance < np.inf)).all():
        raise ValueError(f"Column {name!r} is too large or too small to square. Rescale it.")
    return _weights.Scale(mean, np.sqrt(variance))


class Measured(NamedTuple):
    """Hold Moran's I, with its mean and standard deviation over all permutations of the values."""

    statistic: float
    expected: float
    deviation: float
    kurtosis: float  # of the values

    @property
    def z_score(self) -> float:
        return (self.statistic - self.expected) / self.deviation if self.deviation else 0.0


def measure(
    job: Job, links: linking.Links, tiles: list[Bundle], k: int, scale: _weights.Scale
) -> list[Measured]:
    """Compute Moran's I of each column of the tiles, over the first ``k`` linked neighbours."""
    hoods = links.neighborhoods(job, tiles)
    reaching = defaultdict(list)
    for t, (hood, linked) in enumerate(zip(hoods, links.linked, strict=True)):
        leaving = job.task(f"leaving{k}", t, _weights.leaving_links, hood, k)
        for owner in linked.meta["tiles"]:
            reaching[owner].append(leaving)
    calls = [
        job.task(f"moran{k}", t, _weights.moran_sums, hood, k, scale, reaching[t])
        for t, hood in enumerate(hoods)
    ]
    totals = sum(job.gather("Moran's I", calls))
    n = sum(tile.meta["n"] for tile in tiles)
    return [_from_sums(n, k, *column) for column in np.transpose(totals).tolist()]


def _from_sums(
    n: int, k: int, products: float, fourth: float, returned: float, degrees: float
) -> Measured:
    """Compute Moran's I and its moments from the totals of `moran_sums` (Cliff and Ord, 1981)."""
    s1 = (n * k + returned) / k**2
    s2 = degrees / k**2
    kurtosis = fourth / n
    expected = -1 / (n - 1)
    square = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * n * n)
    square -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * n * n)
    variance = square / ((n - 1) * (n - 2) * (n - 3) * n * n) - expected**2
    return Measured(products / n, expected, math.sqrt(max(variance, 0.0)), kurtosis)


def _permute(parts: list[tuple[np.ndarray, ...]], permutations: int, seed: int) -> np.ndarray:
    """Return Moran's I under each of ``permutations`` shuffles of the values."""
    position, scores, neighbors = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(position)
    n, k = neighbors.shape
    rng = np.random.default_rng(seed)
    ends = np.arange(0, n * k + 1, k)
    matrix = sparse.csr_array((np.full(n * k, 1 / k), neighbors[order].ravel(), ends), (n, n))
    scores = scores[order]
    statistics = np.empty(permutations)
    for draw in range(permutations):
        rng.shuffle(scores)
        statistics[draw] = (scores * (matrix @ scores)).mean()
    return statistics
