"""The kernel of a latent field and the response's own parameters, estimated from a pilot.

The *pilot* is patches of the data, and ever thinner copies of it. A site among close neighbours
says little by itself, so a few of them cannot stand for a region, as a few measurements would. Each
thinned copy therefore is a data set of its own, with its own sites, and the copies' likelihoods are
multiplied.

Where the sites have settled, the gradient of their Gaussian likelihood is that of the approximate
likelihood of the data (Rasmussen and Williams, 2006). So sweeps of the sites take
turns with Fisher steps. Such steps are too short, since the sites follow, and so get momentum.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.errors import warn
from ..._compute.columns import solve_normal
from ..._compute.order import scramble, textbook_levels
from ..._compute.search import nearest
from ..._compute.tree import spatial_order
from ..._engine.graph.job import Job
from ..._engine.tile.bundle import Bundle, offsets_of
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import parts_of
from ..._io.roles.schema import Schema
from ...kernels import Kernel, changed, fitted_adaptive, local_of
from ..constants import (
    DENSE_ROWS,
    LATENT_PRIORS,
    LATENT_STEP,
    MOMENTUM,
    MOST_CENSORED,
    PATCH_ROWS,
    PILOT_COLUMNS,
    PILOT_NEIGHBORS,
    PILOT_STEPS,
    RUNAWAY_VARIANCE,
    SEARCH_AFTER,
    SETTLED_STEP,
    SHORTEST_RANGE,
    THIN_ROWS,
    THINNING,
    WEAK_PRIOR,
)
from ..kernel import advice
from ..kernel.covariance import adapts, is_uncorrelated
from ..kernel.likelihood import Likelihood, Whitener
from ..kernel.local import LocalKernel
from ..kernel.parameters import Magnitudes, Parameters, Prior, Stationary, with_neutral_values
from ..kernel.parts import ROUGH, SMOOTH, STATION, Axes, Parts, Space
from ..kernel.scoring import fisher_step
from ..kernel.search import search_until_settled
from ..predict.trends import linear
from ..response.base import Gaussian, Latent
from ..response.positive import Positive
from ..response.sites import Sets, damped
from .latent_trends import LatentDesign

_FEWEST_ROWS = 40
_MOST_COPIES = 64
_SALT = 0x1F83D9ABFB41BD6B
_GOLDEN = (math.sqrt(5) - 1) / 2

_LEAST_NUGGET = 1e-6


class _Layer(NamedTuple):
    thinning: int
    n_copies: int
    share: float  # of the patches


class Pilot(NamedTuple):
    coords: np.ndarray
    values: np.ndarray
    copy: np.ndarray  # which data set a row is in, ascending; 0 is not thinned

    def linked(self, embedding: Embedding) -> tuple[Sets, Sets]:
        """Return each row's nearest earlier rows, and its nearest others, within its own copy."""
        n, points, (n_earlier, n_others) = len(self.copy), embedding(self.coords), PILOT_NEIGHBORS
        earlier, others = (np.full((n, m), -1, np.int32) for m in (n_earlier, n_others))
        for rows in np.split(np.arange(n), np.flatnonzero(np.diff(self.copy)) + 1):
            rows = rows[spatial_order(points[rows])]
            of_copy, index, number = points[rows], np.arange(len(rows)), np.append(rows, -1)
            order = np.lexsort((scramble(rows), -textbook_levels(of_copy, rows)))
            rank = np.argsort(order)
            earlier[rows] = number[nearest(of_copy, rank, of_copy, rank, n_earlier)[0]]
            found = nearest(of_copy, rank, of_copy, np.full(len(rows), len(rows)), n_others + 1)[0]
            is_self = found == index[:, None]
            is_self[:, -1] |= ~is_self.any(axis=1)
            others[rows] = number[found[~is_self].reshape(len(rows), -1)]
        return Sets(self.coords, earlier), Sets(self.coords, others)


def draw_pilot(job: Job, tiles: list[Bundle], schema: Schema) -> Pilot:
    """Draw the pilot, which has fewer rows if they have many columns or fields."""
    scale = min(1.0, PILOT_COLUMNS / (1 + schema.n_encoded))
    scale /= max(1, len(schema.classes or ()) - 1) ** 0.5
    starts = offsets_of(tile.meta["n"] for tile in tiles).tolist()
    n, layers = starts[-1], list[_Layer]()
    while (size := n / (thinning := THINNING ** len(layers))) >= _FEWEST_ROWS or not layers:
        wanted = min(n / 2 ** len(layers), scale * (THIN_ROWS if layers else DENSE_ROWS))
        n_copies = int(np.clip(round(wanted / size), 1, _MOST_COPIES))
        layers.append(_Layer(thinning, n_copies, wanted / size if wanted < 0.8 * size else 1.0))
    calls = [job.task("pilot", t, _draw, x, starts[t], tuple(layers)) for t, x in enumerate(tiles)]
    coords, values, copy = map(np.concatenate, zip(*job.gather("", calls), strict=True))
    order = np.argsort(copy, kind="stable")
    return Pilot(coords[order], values[order], copy[order])


def _draw(tile: Bundle, start: int, layers: tuple[_Layer, ...]) -> list[np.ndarray]:
    """Draw a tile's share of each layer. In spatial order, a run of rows is a box."""
    slot, chosen, copies = start + np.arange(tile.meta["n"]), [], []
    for number, (thinning, n_copies, share) in enumerate(layers):
        copy = scramble((tile.read("position") + (number << 48)) ^ _SALT) % thinning
        in_patch = slot // (PATCH_ROWS * thinning) * _GOLDEN % 1 < share
        chosen.append(np.flatnonzero((copy < n_copies) & in_patch))
        copies.append(number * _MOST_COPIES + copy[chosen[-1]])
    rows = np.concatenate(chosen)
    return [tile.read("coords")[rows], tile.read("values")[rows], np.concatenate(copies)]


class Estimate(NamedTuple):
    response: Latent
    kernel: Kernel
    embedding: Embedding
    coef: np.ndarray
    v: float  # a typical variance of a cavity
    spread: float  # of the fields about their trends
    are_measurements: bool  # nearly all sites are the field's own values


def estimate_latent(
    pilot: Pilot,
    response: Latent,
    design: LatentDesign,
    schema: Schema,
    given: Kernel | None,
    embedding: Embedding,
) -> Estimate:
    """Estimate the kernel from the pilot. In ``schema``, the noise is that of the sites."""
    climb = _Climb(pilot, response, design, embedding)
    lengths = _Lengths.of(climb.others, np.flatnonzero(pilot.copy == 0), schema.n_space)
    setting = schema, embedding, lengths, response.has_nugget
    start = _default_start(*setting) if adapts(given) else _named_start(given, *setting)
    deviations = np.array([LATENT_PRIORS.get(name, WEAK_PRIOR) for name in start.names])
    start = start.replace(prior=Prior(start.vector, deviations**-2.0))
    found = search_until_settled(climb.search, climb.run, start, 1 + len(SEARCH_AFTER))
    kernel = _summarized(found, schema, lengths) if isinstance(found, Parts) else found.kernel
    if (isinstance(found, Parts) or "variance" in found.names) and climb.spread > RUNAWAY_VARIANCE:
        warn(advice.RUNAWAY)
    fitted = climb.response, kernel, climb.embedding, climb.coef, climb.v, climb.spread
    y = response.observed(pilot.values).y
    return Estimate(
        *fitted, isinstance(response, Positive) and response.is_zero(y).mean() < MOST_CENSORED
    )


class _Climb:
    """Hold the sites of the pilot, and all that is estimated beside the kernel."""

    def __init__(
        self, pilot: Pilot, response: Latent, design: LatentDesign, embedding: Embedding
    ) -> None:
        self._pilot, self._design, self.response, self.coef = pilot, design, response, design.centre
        self._seen, self._columns = response.observed(pilot.values), design.columns(pilot.values)
        trend = linear(self._columns, self.coef)
        self._sites = response.sites(self._seen, Gaussian(trend, np.ones(trend.shape)))
        self._numbers, self._push = iter(range(PILOT_STEPS)), None
        self.search(embedding)

    def search(self, embedding: Embedding) -> None:
        self.embedding, (self._earlier, self.others) = embedding, self._pilot.linked(embedding)

    def run(
        self, here: Parts | Stationary, is_last: bool
    ) -> tuple[Parts | Stationary, Embedding | None]:
        """Take steps until they settle, or until another distance suits the kernel."""
        if isinstance(here, Parts) and here.embedding is not self.embedding:
            here = here.under(self.embedding)
        for number in self._numbers:
            before, (gradient, information, log_variance) = self.response, self._sweep(here)
            step = fisher_step(here, gradient, information, LATENT_STEP, push=self._push)[0]
            here, self._push = here.at(here.vector + step), MOMENTUM * step
            is_settled = number > SEARCH_AFTER[0] and abs(step).max(initial=0) < SETTLED_STEP
            if is_settled and before is self.response:
                break
            if number in SEARCH_AFTER and not is_last:
                better: Embedding | None = here.covariance.embedding
                if isinstance(here, Parts):
                    better = here.better_embedding(log_variance)
                if better and not np.array_equal(better.matrix, self.embedding.matrix):
                    return here, better
        return here, None

    def _sweep(self, here: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move the sites, the response and the trends. Returns the kernel's gradient and
        information, and the derivatives of the log variances."""
        if isinstance(self.response, Positive):
            self._bend(self.response, here)
        design, trend = self._design, linear(self._columns, self.coef)
        cavity = self.others.cavities(here.covariance, self._sites, trend)
        self._sites = damped(self._sites, self.response.sites(self._seen, cavity))
        self.response = self.response.refined(self._seen, cavity)
        self.spread = float(((cavity.mean - trend) ** 2 + cavity.variance).mean())
        self.v, found = float(np.median(cavity.variance[self._pilot.copy == 0])), []
        for k, (residual, noise) in enumerate(
            zip((self._sites.mean - trend).T, self._sites.variance.T, strict=True)
        ):
            columns = np.column_stack([design.of_field(self._columns, k), residual])
            likelihood = Likelihood(self._earlier.terms(columns, noise), np.ones(1))
            no_trend = np.zeros((columns.shape[1], 1))
            at = likelihood(here, no_trend, about=no_trend)
            derivatives, gram = likelihood.derivatives(at), design.gram(at.whitened) / at.variance
            found.append((gram, *likelihood.score(at, derivatives), derivatives.log_variance))
        grams, gradients, informations, log_variances = map(np.array, zip(*found, strict=True))
        self.coef = design.stepped(self.coef, grams, self.spread)
        return gradients.sum(axis=0), informations.sum(axis=0), log_variances.mean(axis=0)

    def _bend(self, response: Positive, here: Parameters) -> None:
        """Move the transform, with the trend free to follow. The sites go with it."""
        (mean, variance), segments = self._sites, response.segments(self._seen)
        columns = np.hstack([self._columns, segments, mean - linear(self._columns, self.coef)])
        whitened = Whitener(self._earlier.terms(columns, variance[:, 0]))(here.covariance)[0]
        gram, p = self._design.gram(whitened) / here.covariance.variance, len(self.coef)
        explained = np.einsum("ij,ik->jk", gram[:p, p:-1], solve_normal(gram[:p]))
        of_slopes = gram[p:, p:]
        of_slopes[:, :-1] += np.triu(of_slopes[:, :-1], 1).T
        self.response = found = response.bent(self._seen, of_slopes - explained)
        moved = found.learner_target(self._seen) - response.learner_target(self._seen)
        self._sites = Gaussian(mean + moved[:, None], variance)


class _Lengths(NamedTuple):
    """Hold the typical distances of the rows in space."""

    extent: float
    spacing: float  # a typical distance to the nearest other location
    repeats: float  # the share of rows whose neighbours include one at their own place

    @classmethod
    def of(cls, sets: Sets, dense: np.ndarray, n_space: int) -> Self:
        places, neighbors = sets.coords[:, :n_space], sets.neighbors[dense]
        extent = math.hypot(*np.ptp(places, axis=0)) or 1.0
        squares = sum((axis[neighbors] - axis[dense, None]) ** 2 for axis in places.T)
        squares = np.where(neighbors < 0, np.inf, squares)
        apart = np.where(squares > 0, squares, np.inf).min(axis=1)
        apart = apart[np.isfinite(apart)]
        spacing = math.sqrt(np.median(apart)) if len(apart) else extent / 100
        return cls(extent, spacing, float((squares == 0).any(axis=1).mean()))


def _default_start(
    schema: Schema, embedding: Embedding, lengths: _Lengths, has_nugget: bool
) -> Parts:
    """Start from a rough part of long range, a smooth one of short range, and a station's own."""
    space, (extent, spacing, repeats) = Space.of(schema), lengths
    unit, long = np.eye(space.d), extent / 10
    short = min(3 * spacing, long / 2) ** 0.75 * long**0.25
    kinds = {ROUGH: (1.0, 0.0, unit / long), SMOOTH: (0.5, 1.0, unit / short)}
    if space.timed and repeats > 0.1:
        kinds[STATION] = 0.2, 0.0, unit * (np.arange(space.d) < space.n_space) * 1e4 / spacing
    numbers = [np.append([sill, c1, 0.0], matrix) for sill, c1, matrix in kinds.values()]
    field = space.field(np.append(0.1 if has_nugget else _LEAST_NUGGET, numbers)[None])
    parts = Parts(Axes(space, tuple(kinds), True), field, embedding, 1.0)
    limits = {"smoothness": (0.0, 1.0), "nugget": (-12.0 * has_nugget, 5.0 * has_nugget)}
    low, high = np.array([limits.get(name, (-12.0, 12.0)) for name in parts.names]).T
    if len(schema.classes or ()) > 2:
        ranges = np.flatnonzero(parts.are("range"))[:: 1 + space.timed]
        high[ranges] = np.log(np.array([long, short]) / (SHORTEST_RANGE * spacing)).clip(0)
    return parts.replace(low=parts.vector + low, high=parts.vector + high)


def _named_start(
    given: Any, schema: Schema, embedding: Embedding, lengths: _Lengths, has_nugget: bool
) -> Stationary:
    if (local := local_of(given)) is not None:  # sites are neither spikes nor plain repeats
        given = fitted_adaptive(
            given.get_params(), local._replace(has_repeats=False, has_spikes=False)
        )
    elif is_uncorrelated(given):
        given = with_neutral_values(given, schema)
    elif given.nugget is None and not has_nugget:
        given = changed(given, nugget=_LEAST_NUGGET)
    extent, spacing, _ = lengths
    scales = Magnitudes(extent, spacing, spacing / 10, float(embedding.matrix[-1, -1]), 1.0)
    start = Stationary(given, schema, scales, embedding.origin)
    vector = start.are("range") * math.log(min(spacing / extent, 0.1) * 0.1) / 2
    return start.at(np.clip(vector, start.low, start.high))


def _summarized(parts: Parts, schema: Schema, lengths: _Lengths) -> Kernel:
    shares, (extent, spacing, repeats) = parts.field.kernels.copy(), lengths
    sills = parts_of(shares, parts.axes.space.d)[0, :, 0]
    variance = float(shares[0, 0] + sills.sum())
    shares[0, 0] /= variance
    sills /= variance
    parts = parts.replace(field=parts.field._replace(kernels=shares, gaps=np.log([spacing])))
    pools = repeats > 0.01 and schema.time is None and len(schema.classes or ()) < 3
    local = LocalKernel.of(schema, parts, has_repeats=pools, span=extent)
    told = {name: float(column[0]) for name, column in local.describe(shares).items()}
    is_planar = len(schema.coords) == 2 and not schema.is_round
    summary = {
        "range": told["range"],
        "nugget": float(shares[0, 0]),
        "time_range": told.get("time_range"),
        "anisotropy": (told["angle"], told["ratio"]) if is_planar else None,
        "variance": variance,
    }
    return fitted_adaptive(summary, local)
