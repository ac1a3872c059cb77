"""A report's residuals: putting the raw and the whitened ones side by side, and grouping them.

Whitened rows are in chunks and raw rows in tiles. So each tile asks the chunks for its rows
(`ask`), the chunks reply (`answer`), and the tile joins the replies to its own rows (`join`).
`Groups` then tells whether the whitened residuals have the same variance everywhere.
"""

from typing import NamedTuple

import numpy as np

from .._compute.random import shuffled
from .._engine.tile import routing
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._io.roles.schema import Schema

_GROUP_ROWS = 100
_MOST_STRIPS = 6
_CLIPPED_SHARE = 0.005  # so that a few outliers make no group uneven
_SMALLEST_RATIO = 0.01


class TargetTrend(NamedTuple):
    """Hold the linear trend of one target. ``coef[0]`` is the intercept."""

    target: int
    coef: np.ndarray


def ask(tile: Bundle, index: int, row_order: str, start: int, edges: np.ndarray) -> MemoryBundle:
    """Ask each chunk for the whitened rows of tile number ``index``.

    ``start`` is where the tile's rows begin in tile order, and ``edges`` are the chunks' bounds.
    """
    place = tile.read("arrival") + np.int64(start) if row_order == "tile" else tile.read("position")
    if row_order == "random":
        place = shuffled(place, int(edges[-1]))
    chunk = np.searchsorted(edges, place, side="right") - 1
    address = index << 32 | np.arange(len(place))
    return routing.send({"at": place - edges[chunk], "address": address}, chunk, len(edges) - 1)


def answer(
    senders: list[Bundle],
    group: int,
    X: np.ndarray,
    y: np.ndarray,
    variance: np.ndarray,
    trend: TargetTrend,
    n_tiles: int,
) -> MemoryBundle:
    """Send one chunk's whitened residuals and conditional variances to the tiles that asked."""
    asked = routing.receive(senders, group)
    residual = y.reshape(len(y), -1)[:, trend.target] - X @ trend.coef
    tile, slot = np.divmod(asked["address"], 2**32)
    arrays = {"slot": slot, "after": residual[asked["at"]], "variance": variance[asked["at"]]}
    return routing.send(arrays, tile, n_tiles)


def join(
    senders: list[Bundle],
    group: int,
    tile: Bundle,
    order: Bundle,
    schema: Schema,
    trend: TargetTrend,
) -> MemoryBundle:
    """Return a tile whose ``values`` are the residuals before and after whitening.

    It also has the raw ``target``, the conditional ``variance`` and the ordering's ``level``.
    """
    answered = routing.receive(senders, group)
    raw = schema.encode(tile.read("values"))
    target = raw[:, schema.n_encoded + trend.target]
    values = np.empty((len(raw), 2))
    variance = np.empty(len(raw))
    values[:, 0] = target - trend.coef[0] - raw[:, : schema.n_encoded] @ trend.coef[1:]
    values[answered["slot"], 1] = answered["after"]
    variance[answered["slot"]] = answered["variance"]
    arrays = {
        "values": values,
        "target": target,
        "variance": variance,
        "level": order.read("level"),
    }
    return MemoryBundle({**tile.load(("coords", "position")).arrays, **arrays}, {"n": len(raw)})


class Groups(NamedTuple):
    """Compare the variance of the sampled residuals between groups of rows."""

    member: np.ndarray  # each row's group
    ratio: np.ndarray  # each group's variance, over that of all rows
    error: np.ndarray  # the standard error of the ratio's log

    @classmethod
    def of(cls, residuals: np.ndarray, member: np.ndarray) -> "Groups":
        """Measure the groups. ``member`` numbers each row's group from 0."""
        squares = residuals**2
        squares = np.minimum(squares, np.quantile(squares, 1 - _CLIPPED_SHARE) or np.inf)
        sizes = np.bincount(member)
        mean, second = (np.bincount(member, squares**power) / sizes for power in (1, 2))
        scatter = np.divide(second, mean**2, out=np.zeros(len(mean)), where=mean > 0) - 1
        ratio = np.maximum(mean / (squares.mean() or 1.0), _SMALLEST_RATIO)
        return cls(member, ratio, np.sqrt(np.maximum(scatter, 2) / sizes))

    @property
    def z_scores(self) -> np.ndarray:
        return np.log(self.ratio) / self.error

    @property
    def typical_factor(self) -> float:
        """Return the factor by which a group's variance is typically off, beyond chance."""
        excess = np.mean(np.log(self.ratio) ** 2 - self.error**2)
        return float(np.exp(np.sqrt(max(excess, 0.0))))


def by_place(residuals: np.ndarray, places: np.ndarray) -> Groups:
    """Group the rows in strips of equal count along the first axis, each cut along the second."""
    n = len(places)
    n_axes = min(places.shape[1], 2)
    n_strips = int(np.clip((n / _GROUP_ROWS) ** (1 / n_axes), 1, _MOST_STRIPS ** (2 / n_axes)))
    member = np.zeros(n, int)
    for column in places.T[:n_axes]:
        order = np.lexsort((column, member))
        member[order] = np.arange(n) * (member.max() + 1) * n_strips // n
    return Groups.of(residuals, member)


def by_size(residuals: np.ndarray, sizes: np.ndarray) -> Groups:
    """Group the rows by ``sizes``: the smaller half, then the next quarter, and so on."""
    n = len(sizes)
    above = np.empty(n)
    above[np.argsort(-sizes, kind="stable")] = np.arange(n) + 0.5
    last = max(int(np.log2(n / _GROUP_ROWS)), 0)
    return Groups.of(residuals, np.minimum(np.log2(n / above).astype(int), last))
