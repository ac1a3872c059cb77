"""What a prediction's error is made of, for one piece of a tile of new rows.

It has three independent parts: the *shared* one, which is correlated with those of other rows; the
row's *own*, which is its nugget and noise; and that of the trend's coefficients, which include
its slopes beyond the training range.
"""

from typing import NamedTuple

import numpy as np

from ...._compute.chain import chain
from ...._compute.order import scramble
from ...._engine.tile.bundle import Bundle, MemoryBundle
from ...._engine.tile.neighborhood import Neighborhood
from ...._engine.tile.scales import has_stations, locations
from ...._engine.tile.tiles import weights_of
from ..blend import Trial
from ..calibration import Calibration, Reach
from ..kriging import Query

N_EARLIER = 24
# Of the nugget, this much counts as shared. It keeps the weights of close points of a smooth field
# small, and is still drawn independently for each of them.
_KEPT_NUGGET = 0.01
# A new station's errors are nearly the same from day to day, though its neighbours change. Weights
# that trusted this would swing widely, so this share of a row's variance counts as independent.
_STATION_RIDGE = 0.1
_MOST_ROUGHENING = 0.25  # of a row's own variance
_BLOCK_ROWS = 2048


class Anatomy(NamedTuple):
    """Hold the model, as far as the shape of its errors goes."""

    query: Query
    root: np.ndarray  # as in `Linear`, for the features that the tiles hold
    calibration: Calibration | None  # None if it follows the size of the gap
    field_variance: float  # the kernel's, if a row's variance can be less than that implies; or 0
    reach: Reach | None
    is_latent: bool
    n_extra: int  # the columns of the new rows before their features


def dissect(anatomy: Anatomy, hood: Neighborhood, among: Neighborhood) -> MemoryBundle:
    """Split a piece's errors. ``hood`` has its training neighbours, and ``among`` the new ones.

    `margins` says what becomes of the shares. Rows keep the piece's order.
    """
    query, piece = anatomy.query, hood.queries
    covariance, field, slots = query.covariance, query.covariance.field, piece.read("slot")
    known, shares = covariance.known(hood, query.schema)
    new, n = covariance.embedding(among.known("coords")), len(known.points)
    points, diagonal = np.concatenate([known.points, new]), np.zeros((n + len(new), 2))
    diagonal[: len(known.noise), 0] = known.noise[:n]
    diagonal[:n, 1], diagonal[n:, 1] = 1.0 if shares is None else shares, _KEPT_NUGGET
    new_rows = covariance.rows(piece.read("coords"), piece.read("values"), query.new)

    solved = query.whitened(hood) if query.schema.n_encoded else query.kriged(hood)
    ridges = np.zeros(len(slots))
    if query.schema.time is not None and has_stations(piece.read("coords")[:, :-1]):
        ridges = _STATION_RIDGE * solved.v[piece.read("arrival"), 0]
    trained, earlier = hood.neighbors, among.neighbors[slots]
    weights, innovation = np.empty(earlier.shape, np.float32), np.empty(len(slots))
    shared, rest = np.empty((2, len(slots)))
    for start in range(0, len(slots), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        kernels = np.full((len(slots[rows]), 1), 1 - covariance.sill)
        if field is not None:
            kernels = field.shares(new_rows.points[rows])(field.kernels)
        later = np.column_stack([earlier[rows], slots[rows]])
        sets = np.column_stack([trained[rows], np.where(later < 0, -1, later + n)]).astype(np.int32)
        kind = covariance.correlation(), kernels, field is not None and field.sphere
        found = chain(*kind, points, diagonal, sets, earlier.shape[1], ridges[rows])
        weights[rows], innovation[rows], shared[rows] = found
        rest[rows] = (1 - _KEPT_NUGGET) * kernels[:, 0]
    v = shared + rest + (new_rows.noise if len(new_rows.noise) else 0.0)
    share, loadings = shared / v, np.einsum("ij,jk->ik", solved.design, anatomy.root)
    least = anatomy.field_variance * solved.v[:, 0] * share
    raised, best = 1 + (loadings**2).sum(axis=1), np.full(len(v), np.inf)
    if anatomy.calibration is not None and field is None:
        zeros = np.zeros(len(v))
        kriging = v[:, None], v[:, None], raised[:, None] - 1
        trial = Trial(v, *kriging, zeros, np.zeros(1), zeros, np.empty((len(v), 0)))
        best = anatomy.calibration.plain(trial)[:, 0]
    arrays = {
        "slot": slots,
        "weights": weights,
        "innovation": innovation,
        "shares": np.column_stack([share / raised, (1 - share) / raised, least, best]),
        "loadings": loadings / np.sqrt(raised)[:, None],
    }
    return MemoryBundle(arrays)


def margins(
    anatomy: Anatomy, tile: Bundle, order: Bundle, pieces: list[Bundle], predicted: Bundle
) -> MemoryBundle:
    """Return, by rank, each row's prediction and what multiplies the three kinds of random number.

    They share out the prediction's variance. In a gap, the nearest rows leave more than the
    ``best``, which rows all round it would. That excess changes as they do, so some counts as the
    row's own. A learner, or a quiet kind of row, gains on the nugget first, which leaves at
    ``least`` the shared part.
    """
    slots = order.read("order")
    prediction, std = (predicted.read(name)[slots] for name in ("prediction", "std"))
    share, unshared, least, best = by_rank(pieces, "shares", slots).T
    values = tile.read("values")[slots]
    keys, beyond = _beyond(anatomy, values, std)
    within = np.maximum(std**2 - (beyond**2).sum(axis=1), 0.0)
    variance = np.clip(best, within * (1 - _MOST_ROUGHENING * unshared), within)
    shared = np.maximum(share * variance, np.minimum(least, (share + unshared) * variance))
    trend = np.sqrt(variance)[:, None] * by_rank(pieces, "loadings", slots)
    unshared = np.maximum(within - shared - (trend**2).sum(axis=1), 0.0)
    arrays = {
        "prediction": prediction,
        "std": std,
        "shared": np.sqrt(shared),
        "own": np.sqrt(unshared),
        "trend": np.hstack([trend, beyond]),
        "trend_keys": np.append(np.arange(trend.shape[1]), trend.shape[1] + keys),
        "row": tile.read("row")[slots],
        "seeds": seeds_of(tile)[slots],
        "values": values,
        "weight": weights_of(tile)[slots],
    }
    return MemoryBundle(arrays, {"n": len(slots)})


def _beyond(anatomy: Anatomy, values: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the features' ranges that some rows pass, and what each adds to them.

    All rows beyond one end share one unknown slope, so those errors add up in a total.
    """
    if anatomy.reach is None:
        return np.empty(0, np.int64), np.empty((len(std), 0))
    features = values[:, anatomy.n_extra :][:, : len(anatomy.reach.slopes)]
    keys, loadings = anatomy.reach.loadings(features)
    most = np.minimum(std, 1.0) if anatomy.is_latent else std  # as in `field_of`
    total = np.maximum(np.sqrt((loadings**2).sum(axis=1)), 1e-300)
    return keys, loadings * np.minimum(most / total, 1.0)[:, None]


def seeds_of(tile: Bundle) -> np.ndarray:
    """Key each row's random numbers by its location, so that separate calls share none.

    Of several rows at one location, all but the first add their place in the input.
    """
    coords, row = tile.read("coords") + 0.0, tile.read("row")  # the sum has no -0.0
    site, first = locations(coords), np.full(len(row), row.max())
    np.minimum.at(first, site, row)
    seeds = np.where(row == first[site], 0, scramble(row))
    for column in coords.view(np.int64).T:
        seeds = scramble(seeds ^ column)
    return seeds.view(np.uint64)


def by_rank(pieces: list[Bundle], name: str, slots: np.ndarray) -> np.ndarray:
    """Join the pieces' arrays, and take the rows at ``slots`` of their tile."""
    held, array = (np.concatenate([p.read(key) for p in pieces]) for key in ("slot", name))
    place = np.empty(len(held), np.int64)
    place[held] = np.arange(len(held))
    return array[place[slots]]
