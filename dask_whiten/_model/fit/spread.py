"""Learning which kinds of row err more: the factor on the variance, and the reach of the features.

The log of the factor is additive in the features and the prediction. It is a regression of the
squared errors, with ridges that the marginal likelihood sets. Errors cluster in space, and a smooth
feature can pass for their cause. So regions are left out in turn, and the factor keeps only the
strength that it shows there.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.columns import add_products, solve_normal
from ..._engine.tile.field import bands_of
from ..._io.roles.schema import Schema
from ..._learners.chunks import N_FOLDS
from ..constants import (
    CEILING_EVIDENCE,
    CEILINGS,
    FIRST_SPREAD,
    LARGEST_SQUARE,
    LEAST_SPREAD,
    REACH_ROWS,
    REACH_VALUES,
    SPREAD_BENDS,
    SPREAD_INDICATORS,
    SPREAD_REGIONS,
    SPREAD_SEGMENTS,
    STRENGTH_PRIORS,
)
from ..predict.blend import Blend
from ..predict.calibration import Calibration, Reach, Spread, damping
from ..predict.trends import Trend
from .bases import KINDS, Basis, Budget, bases_of, tabulated
from .evidence import Evidence
from .weights import fit_calibration, robust_mean

_STEPS = 8
_LONGEST_STEP = 1.5  # in the log of the factor, for all but a hundredth of the points


class _Errors(NamedTuple):
    """Hold one target's held-out errors."""

    squares: np.ndarray  # over their variance without the factor
    weight: np.ndarray
    bands: np.ndarray  # (points, gaps)
    fold: np.ndarray  # of the point's region

    def misses(self, logs: np.ndarray) -> np.ndarray:
        """Return twice the derivative of each point's log-likelihood in the log of its variance."""
        return np.minimum(self.squares * np.exp(-logs), LARGEST_SQUARE) - 1

    def scatter(self, misses: np.ndarray) -> float:
        """Return the variance of those. It is 2 for normal errors, and more with heavy tails."""
        return max(float((self.weight * misses**2).sum() / self.weight.sum()), 1.0)


def with_spread(
    calibration: Calibration,
    blend: Blend,
    evidence: Evidence,
    error: np.ndarray,
    schema: Schema,
) -> Calibration:
    """Add the factor that the (points, targets) ``error`` calls for, and fit the shares again."""
    trial, weight, gaps = evidence.trial, evidence.weight, evidence.gaps
    squares = error**2 / np.maximum(calibration.plain(trial) + trial.unknown, 1e-300)
    bands, fold = bands_of(trial.gap, gaps), _folds(evidence.hidden.place, weight)
    spreads, factor = [], np.ones(error.shape)
    for k, prediction in enumerate(blend.mean(trial).T):
        inputs = np.column_stack([trial.values, prediction])
        errors = _Errors(squares[:, k], weight, bands, fold)
        spread, factor[:, k] = _fit_spread(inputs, schema, errors)
        spreads.append(spread)
    if any(spreads):
        scaled = trial._replace(unknown=trial.unknown / factor)
        calibration = fit_calibration(error / np.sqrt(factor), scaled, weight, gaps)
        calibration = calibration._replace(spreads=tuple(spreads))
    if schema.noise is not None:  # a row's own noise is known, however large it is
        return calibration
    variance = factor * calibration.plain(trial) + trial.unknown
    return _with_ceilings(calibration, variance, error**2, evidence)


def _with_ceilings(
    calibration: Calibration, variance: np.ndarray, squares: np.ndarray, evidence: Evidence
) -> Calibration:
    """Damp the largest variances, if they are above their squared errors.

    The likelihood of the errors hardly heeds those few points, but they decide a map's mean square.
    Poisson's deviance counts each point by its variance, so that is the judge here.
    """
    weight, bands = evidence.weight, bands_of(evidence.trial.gap, evidence.gaps)
    shares = bands * weight[:, None] + 1e-300
    of_bands = np.einsum("ib,ik->bk", shares, variance) / shares.sum(axis=0)[:, None]
    typical = of_bands.max(axis=0)
    before = np.array([robust_mean(ratio, weight) for ratio in (squares / variance).T])
    best, most = calibration, 0.0
    for multiple in CEILINGS:
        factor = damping(variance, multiple * typical)
        ratios = squares / (factor * variance)
        scale = np.array([robust_mean(ratio, weight) for ratio in ratios.T]) / before
        factor *= scale
        gains = (squares * np.log(factor) - variance * (factor - 1)) / variance.mean(axis=0)
        gains = weight * gains.mean(axis=1)
        if (gain := gains.sum() - CEILING_EVIDENCE * np.sqrt((gains**2).sum())) > most:
            ceilings = multiple * typical * scale
            best = calibration._replace(scale=calibration.scale * scale, ceilings=ceilings)
            most = gain
    return best


def _folds(place: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Cut the points into regions of equal weight, and deal those to folds."""
    places, index = np.unique(place, return_inverse=True)
    weights = np.bincount(index, weight, len(places))
    share = (np.cumsum(weights) - weights / 2) / weights.sum()
    return (share * SPREAD_REGIONS).astype(np.intp)[index] % N_FOLDS


def _bases(inputs: np.ndarray, schema: Schema) -> list[Basis]:
    """Give the features' columns, within a budget, and then those of the prediction."""
    budget = Budget(SPREAD_SEGMENTS, SPREAD_BENDS, SPREAD_INDICATORS)
    bases = bases_of(inputs, schema.levels or (), budget, is_ranked=True)
    return [*bases, Basis.of_number(inputs[:, -1], SPREAD_SEGMENTS, True, is_ranked=True)]


def _fit_spread(
    inputs: np.ndarray, schema: Schema, errors: _Errors
) -> tuple[Spread | None, np.ndarray | float]:
    """Return the spread, if there is one, and each point's factor as the other regions have it."""
    bases, n_bands = _bases(inputs, schema), errors.bands.shape[1]
    columns = np.hstack([basis(column) for basis, column in zip(bases, inputs.T, strict=True)])
    centre = np.einsum("i,ij->j", errors.weight, columns) / errors.weight.sum()
    columns -= centre
    # The features share a ridge for each kind of column, and the prediction has its own.
    groups = [kind for basis in bases[:-1] for kind in basis.kinds]
    groups += [len(KINDS) + kind for kind in bases[-1].kinds]
    coef, of_folds = _regression(np.hstack([errors.bands, columns]), np.array(groups), errors)
    unseen = np.einsum("ij,ij->i", columns, of_folds[errors.fold, n_bands:])
    strengths = _strengths(unseen, errors)
    logs = unseen * np.einsum("ib,b->i", errors.bands, strengths)
    if (errors.weight * logs**2).sum() < LEAST_SPREAD**2 * errors.weight.sum():
        return None, 1.0
    coef = np.append(-(centre * coef[n_bands:]).sum(), coef[n_bands:])
    return Spread(tabulated(bases, coef[:, None], inputs, np.zeros(1)), strengths), np.exp(logs)


def _regression(
    design: np.ndarray, groups: np.ndarray, errors: _Errors
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of all points, and those without each fold.

    ``design`` starts with a level for each band, and its other columns are in ``groups`` that share
    a ridge. The information does not depend on the coefficients, so it is summed only once.
    """
    p, weight = design.shape[1], errors.weight
    n_bands, grams = p - len(groups), np.zeros((N_FOLDS, p, p))
    for k, gram in enumerate(grams):
        add_products(gram, design[errors.fold == k], weight[errors.fold == k])
    coef, logs = np.zeros(p), np.zeros(len(design))
    variances = np.full(groups.max() + 1, FIRST_SPREAD**2)
    for _ in range(_STEPS):
        misses = errors.misses(logs)
        scatter, ridge = errors.scatter(misses), np.append(np.ones(n_bands), 1 / variances[groups])
        information = grams.sum(axis=0) / scatter + np.diag(ridge)
        gradient = np.einsum("i,ij->j", weight * misses, design) / scatter - ridge * coef
        solved = solve_normal(np.column_stack([information, gradient, np.eye(p)]))
        change = np.einsum("ij,j->i", design, solved[:, 0])
        length = _LONGEST_STEP / max(np.quantile(np.abs(change), 0.99), _LONGEST_STEP)
        coef, logs = coef + length * solved[:, 0], logs + length * change
        # As in the additive trend: the squares, over the number that the points determine.
        determined = (1 - ridge * np.diag(solved[:, 1:]))[n_bands:]
        squares = np.bincount(groups, coef[n_bands:] ** 2)
        variances = ((squares + 1e-9) / (np.bincount(groups, determined) + 1e-6)).clip(1e-7, 10)

    pulls = weight * errors.misses(logs) / scatter
    of_folds = np.tile(coef, (N_FOLDS, 1))
    for k, gram in enumerate(grams):  # one step from the peak takes a fold's pull away
        pull = np.einsum("i,ij->j", pulls * (errors.fold == k), design)
        of_folds[k] -= solve_normal(np.column_stack([information - gram / scatter, pull]))[:, 0]
    return coef, of_folds


def _strengths(logs: np.ndarray, errors: _Errors) -> np.ndarray:
    """Return, for each band, the share of some ``logs`` that makes the errors likeliest."""
    n_bands, (towards_none, towards_next) = errors.bands.shape[1], STRENGTH_PRIORS
    design = np.hstack([errors.bands, errors.bands * logs[:, None]])
    gram, prior = np.zeros((2 * n_bands,) * 2), np.eye(2 * n_bands)
    add_products(gram, design, errors.weight)
    steps = np.diff(np.eye(n_bands), axis=0)
    prior[n_bands:, n_bands:] *= towards_none / n_bands
    prior[n_bands:, n_bands:] += towards_next * np.einsum("ij,ik->jk", steps, steps)
    coef = np.repeat([0.0, 0.5], n_bands)
    for _ in range(_STEPS):
        misses = errors.misses(np.einsum("ij,j->i", design, coef))
        scatter = errors.scatter(misses)
        gradient = np.einsum("i,ij->j", errors.weight * misses, design) / scatter
        gradient -= np.einsum("ij,j->i", prior, coef)
        coef += solve_normal(np.column_stack([gram / scatter + prior, gradient]))[:, 0].clip(-1, 1)
        coef[n_bands:] = coef[n_bands:].clip(0, 1)
    return coef[n_bands:]


def reach_of(trend: Trend, values: np.ndarray, schema: Schema) -> Reach | None:
    """Measure how far the trend moves in some rows, as each number crosses its range."""
    known = {name: (low, high) for name, low, high in schema.spans if low < high}
    spans = np.array([known.get(name, (-np.inf, np.inf)) for name in schema.features])
    if not np.isfinite(spans).any():
        return None
    values, new = values[:: -(-len(values) // REACH_ROWS)], schema.for_new_rows(False)
    slopes = np.zeros((len(spans), trend.alone(values, new).shape[1]))
    for j in np.flatnonzero(np.isfinite(spans[:, 0])):
        low, high = spans[j]
        changed = np.tile(values, (REACH_VALUES, 1))
        changed[:, j] = np.linspace(low, high, REACH_VALUES).repeat(len(values))
        curves = trend.alone(changed, new).reshape(REACH_VALUES, len(values), -1)
        slopes[j] = np.sqrt((np.ptp(curves, axis=0) ** 2).mean(axis=0)) / (high - low)
    return Reach(np.ascontiguousarray(spans.T), slopes)
