"""The steps of an adaptive estimate: from tiles to samples, and from samples to parameters."""

import math
from typing import NamedTuple

import numpy as np

from ..._compute.matrix import PART_HEAD
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import Field, log_gaps, parts_of
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema
from ..._engine.tile.spikes import spikes
from ..estimation import sampled_columns
from ..estimation.outliers import without_outliers
from ..estimation.terms import Terms, from_bundles, joined, to_bundle
from .axes import ROUGH, STATION, Axes, Space, of_symmetric
from .knots import fit_field
from .overall import HEAD, PILOT_HEAD, fit_overall
from .sample import Sample

# More neighbours would cost much, and tell the parameters little.
_MOST_NEIGHBORS, _FEWER_NEIGHBORS = 30, 20
_LEAST_EVIDENCE = 4.0  # standard errors
_MOST_DRIFT = 2.0  # of the distance, before the neighbours are searched again
_NEARLY_NORMAL = 16.0  # degrees of freedom


class Setting(NamedTuple):
    space: Space
    embedding: Embedding
    variance: float  # the unit of all heights
    n_targets: int
    start: np.ndarray  # the exponential

    def field(self, kernel: np.ndarray) -> Field:
        """The same kernel everywhere."""
        knot = np.zeros((1, max(2, self.space.n_space)))
        return Field(
            self.space.n_space, self.space.sphere, knot, kernel, np.zeros(1), np.zeros((1, 1))
        )


def sample_tile(
    hood: Neighborhood,
    order: Bundle,
    schema: Schema,
    trend: Bundle | None,
    budget: int,
    n_rows: int,
    head: int | None,
) -> MemoryBundle:
    """With ``head``, only the terms that give every size of gap the same say."""
    terms = from_bundles([sampled_columns.sample_tile(hood, order, schema, trend, budget, n_rows)])
    terms = terms if head is None else terms.take(terms.draw < head / terms.rank)
    return to_bundle(terms.nearer(_MOST_NEIGHBORS if head else _FEWER_NEIGHBORS), {})


def _prepared(
    samples: list[Bundle], setting: Setting, budget: int
) -> tuple[Terms, np.ndarray, bool]:
    """Embedded points, centred and scaled columns, and one target.

    Also returns the scales, and whether gross outliers were left out.
    """
    terms, gross = without_outliers(from_bundles(samples), setting.n_targets)
    values = terms.values - terms.values[0]
    values -= values.mean(axis=0)
    scales = np.abs(values).max(axis=0)
    scales[scales == 0], scales[-setting.n_targets :] = 1.0, np.sqrt(setting.variance)
    changes = {"values": values / scales, "noise": terms.noise / setting.variance}
    terms = terms._replace(coords=setting.embedding(terms.coords), **changes)
    return (
        (terms if setting.n_targets == 1 else _stacked(terms, setting, budget)),
        scales,
        bool(len(gross)),
    )


def _stacked(terms: Terms, setting: Setting, budget: int) -> Terms:
    """Several targets share the terms out, as far as the budget needs, each in its own scale."""
    parts, n = [], setting.n_targets
    stride = int(np.clip(n * len(terms.sets) // budget, 1, n))
    for k in range(n):
        part = terms._replace(values=terms.values[:, k : k + 1]).take(
            slice(k % stride, None, stride)
        )
        if not len(terms.noise):
            pilot = Sample(part.take(part.draw < HEAD / part.rank), setting.space.sphere)
            squares = pilot.score(setting.start, np.zeros(1), None)[0].squares
            part = part._replace(values=part.values / (np.sqrt(squares.mean()) or 1.0))
        parts.append(part)
    return joined(parts)


def _trend(terms: Terms, setting: Setting, kernel: np.ndarray) -> np.ndarray:
    sample = Sample(terms.take(terms.draw < PILOT_HEAD / terms.rank), setting.space.sphere)
    return sample.score(kernel, np.zeros(terms.values.shape[1]), None, 1e12)[1]


def overall(samples: list[Bundle], setting: Setting, trend: Bundle | None) -> MemoryBundle:
    """``meta['matrix']`` is a better embedding, if the neighbours should be searched again."""
    terms, scales, has_spikes = _prepared(samples, setting, 4 * HEAD)
    coef = _trend(terms, setting, setting.start)
    if is_cleaned := setting.n_targets == 1 and _spikes_mislead(terms, setting, coef):
        terms, has_spikes = terms.without(spikes(terms.coords, terms.values) > 0), True
    fit = fit_overall(terms, setting.space, setting.start, coef)
    if trend is not None:
        coef = trend.read("coef")
    elif setting.n_targets > 1:
        coef = np.empty((0, setting.n_targets))
    else:
        coef = (fit.coef[1:] * scales[-1] / scales[:-1])[:, None]
    is_simple = fit.axes.kinds == (ROUGH,) and not fit.axes.anisotropic
    matrix = better_embedding(fit.kernel, fit.axes.kinds, fit.shares().mean(axis=0), setting)
    meta = {
        "kinds": list(fit.axes.kinds),
        "anisotropic": fit.axes.anisotropic,
        "has_spikes": has_spikes,
        "is_cleaned": is_cleaned,
        "is_exponential": bool(is_simple and not is_cleaned and fit.freedom >= _NEARLY_NORMAL),
        "matrix": None if matrix is None else matrix.tolist(),
    }
    return MemoryBundle({"kernel": fit.kernel, "coef": coef}, meta)


def _spikes_mislead(terms: Terms, setting: Setting, coef: np.ndarray) -> bool:
    """Whether rows are predicted clearly better without the spikes among their neighbours."""
    terms = terms.take(terms.draw < 2 * PILOT_HEAD / terms.rank)
    if not (found := spikes(terms.coords, terms.values) > 0).any():
        return False
    errors = [
        Sample(some, setting.space.sphere).score(setting.start, coef, None)[0]
        for some in (terms, terms.without(found, keep_terms=True))
    ]
    gains = (errors[0].error ** 2 - errors[1].error ** 2) / errors[0].v
    others = gains[~found[terms.sets[:, 0]]]
    return bool(gains.sum() > 0 and others.sum() > _LEAST_EVIDENCE * np.sqrt((others**2).sum()))


def better_embedding(
    kernel: np.ndarray, kinds: tuple[str, ...], shares: np.ndarray, setting: Setting
) -> np.ndarray | None:
    """The parts' mean shape, by their shares of v. Time stays apart, and a sphere stays round."""
    space, base = setting.space, setting.embedding.matrix
    d, n = space.d, space.n_space
    if len(base) < 2:
        return None
    moves = np.array(kinds) != STATION
    matrices = parts_of(kernel, d)[0, moves, PART_HEAD:].reshape(-1, d, d)
    shares = shares[moves] + 1e-300
    logs = of_symmetric(np.log, np.einsum("pki,pkj->pij", matrices, matrices)) / 2
    log = np.einsum("p,pij->ij", shares / shares.sum(), logs)
    log -= np.eye(d) * np.trace(log[:n, :n]) / n
    log[:n, n:] = log[n:, :n] = 0.0
    if space.sphere:
        log[:n, :n] = 0.0
    if np.ptp(np.linalg.eigvalsh(log)) < np.log(_MOST_DRIFT):
        return None
    stretch = of_symmetric(np.exp, log)
    stretch[:n, n:] = stretch[n:, :n] = 0.0
    if space.sphere:
        stretch[:n, :n] = np.eye(n)
    return np.einsum("ij,jk->ik", stretch, base)


def field(samples: list[Bundle], setting: Setting, fitted: Bundle) -> MemoryBundle:
    """``samples`` hold residuals from the trend of ``fitted``, which `overall` returned."""
    terms = _prepared(samples, setting, 20 * HEAD)[0]
    if fitted.meta["is_cleaned"]:
        terms = terms.without(spikes(terms.coords, terms.values) > 0)
    kernel = fitted.read("kernel")
    axes = Axes(setting.space, tuple(fitted.meta["kinds"]), True)
    found, flattery = fit_field(terms, axes, setting.field(kernel), _trend(terms, setting, kernel))
    gaps = log_gaps(terms.coords, terms.coords[terms.sets[:, 0]], terms.sets[:, 1:])
    arrays = {name: getattr(found, name) for name in Field._fields[2:]}
    span = math.hypot(*np.ptp(terms.coords[:, : setting.space.n_space], axis=0))
    return MemoryBundle(
        arrays,
        {
            "has_repeats": bool((gaps < -300).mean() > 0.01),
            "span": span,
            "flattery": flattery / setting.n_targets,
        },
    )
