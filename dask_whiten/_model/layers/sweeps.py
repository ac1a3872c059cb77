"""Sweeps over a window's layers, each of which is kriged with a mix of the others as its guide.

The first sweep takes the clearest layers first, and each has only those before it. In later ones it
has all others, as they were last filled.

A filled cell was made from the other layers, so a fit to it would find them too alike. Fits
therefore see a second copy of the cube, whose gaps hold random *draws* about the predictions. That
is stochastic expectation-maximisation.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._compute.layers import mixed
from ..._compute.random import normals
from ..._compute.simd import LANES
from ..._engine.tile.field import bands_of
from ..constants import LAYER_HEAD, LAYER_KERNEL_TERMS, MIX_SCALES, SURE_SHARE, THIN_SHARE
from ..kernel.parts import Space
from .chains import Chain, Points, weighed
from .in_time import N_SMOOTHERS, USUAL, guessed_levels, smoothers
from .kernel import first_kernel, fitted_kernel
from .mixing import Mix, Mixer, Sample, n_summaries

_CURVE_NODES = 8
_FREE_LEVEL = 4.0  # a variance that leaves a level to the layer's own cells
_COARSEST = 16  # one place in so many


class Links(NamedTuple):
    """Hold what follows from which cells of a layer are known."""

    terms: Chain
    gaps: Chain
    gap_sizes: np.ndarray


class Doubt(NamedTuple):
    """Hold the variance at a layer's gaps, in two parts, before any calibration."""

    own: np.ndarray  # if the other layers were all observed
    inherited: np.ndarray  # what their gaps add, and the doubt of the layer's level


class Sweeper:
    """Hold the state of a window. Layer ``series * n_dates + date`` is a column of each table.

    ``values`` is (places, layers), with NaN in the gaps, and each series has a variance of about 1.
    ``beside`` lists, for each series, the others that it may mix in.
    """

    def __init__(
        self,
        places: Points,
        sphere: bool,
        times: np.ndarray,
        values: np.ndarray,
        beside: list[np.ndarray],
    ) -> None:
        self.places, self.sphere, self.times, self.beside = places, sphere, times, beside
        self.is_known = np.zeros(values.shape[::-1], bool)
        # Less the layer's level. A share of ignorance is 0 where a cell is observed, and 1 where
        # the other layers told nothing of it.
        self.means, self.draws, self.ignorance = np.zeros((3, *values.shape), np.float32)
        self.levels, self.is_filled = np.zeros(values.shape[1]), np.zeros(values.shape[1], bool)
        self.mixers = [Mixer(n_summaries(len(others))) for others in beside]
        self.kernels = [first_kernel(places.points, places.spacing)] * len(beside)
        self.links: dict[int, Links] = {}
        self.mixes: dict[int, Mix] = {}
        self.doubts: dict[int, Doubt] = {}
        self._every = places.gaps(np.zeros(len(places), bool), np.ones(len(places), bool))
        self._weighed: tuple[np.ndarray | None, Chain] = None, self._every
        self._guesses: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}
        self._curves: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        scales = self._every.scale[1:] if len(places) > 1 else np.zeros(1)
        coarse = np.quantile(scales[: 5 * LAYER_HEAD], 0.9)
        self.nodes = np.linspace(scales[-1], max(coarse, scales[-1] + 0.1), MIX_SCALES)
        self.reveal(values)

    def layers_of(self, series: int) -> np.ndarray:
        """Return the layers of a series that have a known cell."""
        layers = series * len(self.times) + np.arange(len(self.times))
        return layers[self.is_known[layers].any(axis=1)]

    def reveal(self, values: np.ndarray) -> None:
        """Take note of the known cells, which may be more than before."""
        is_known = ~np.isnan(values.T)
        self.clear = is_known.mean(axis=1)
        for layer in np.flatnonzero((is_known != self.is_known).any(axis=1)).tolist():
            known = self.is_known[layer] = is_known[layer]
            if not self.is_filled[layer]:
                self.levels[layer] = values[known, layer].mean()
            centred = values[known, layer] - self.levels[layer]
            self.means[known, layer] = self.draws[known, layer] = centred
            self.ignorance[known, layer] = 0.0
            self.is_filled[layer] |= known.all()
            gaps = self.places.surrounded(known, ~known)
            terms = self.places.terms(known, LAYER_HEAD, layer)
            self.links[layer] = Links(terms, gaps, self.places.gap_sizes(known, gaps.cells))
            self._weigh([layer])

    def _weigh(self, layers: Iterable[int]) -> None:
        for layer in layers:
            under = self.places.points, self.kernels[layer // len(self.times)], self.sphere
            terms, gaps, sizes = self.links[layer]
            self.links[layer] = Links(weighed(terms, *under), weighed(gaps, *under), sizes)

    def every_place(self, series: int) -> Chain:
        """Return the chain of a layer that has no known cell."""
        if self._weighed[0] is not (kernel := self.kernels[series]):
            self._weighed = kernel, weighed(self._every, self.places.points, kernel, self.sphere)
        return self._weighed[1]

    def fit_kernels(self, wanted: Iterable[int]) -> None:
        """Fit the kernel of each ``wanted`` series to what its mixes leave."""
        space, rows = Space(self.places.points.shape[1], False, self.sphere), self.places.order
        for series in wanted:
            layers, samples = self.layers_of(series).tolist(), []
            for layer in layers:
                guides = self._guides(self.draws, self.mixes[layer].coef, rows)
                left = self.draws[:, layer] - guides[:, MIX_SCALES // 2]
                samples.append((self.links[layer].terms, left))
            share = LAYER_KERNEL_TERMS / max(sum(len(terms.cells) for terms, _ in samples), 1)
            start = self.kernels[series]
            self.kernels[series], _ = fitted_kernel(
                self.places.points, space, start, samples, share
            )
            self._curves.pop(series, None)
            self.mixers[series].forget_variances()
            self._weigh(layers)

    def sweep(self) -> None:
        """Fit and fill each layer that has a known cell."""
        counts = self.is_known.sum(axis=1)
        is_complete = bool(self.is_filled[counts > 0].all())
        for layer in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
            self._fit(layer)
            if len(self.links[layer].gaps.cells):
                self._fill(layer)
                self._note_doubt(layer)
        for mixer in self.mixers:
            mixer.pool(is_complete)
        self._guesses.clear()

    def finish(self) -> None:
        """Let go of what only a further sweep would need, which is most of the memory."""
        for layer, links in self.links.items():
            cells, sets, scale, *_ = links.gaps
            self.links[layer] = links._replace(gaps=Chain(cells, sets[:0].copy(), scale))

    def summaries(self, layer: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Return a layer's summaries, its other dates, and the usual smoother's relative error."""
        n_dates = len(self.times)
        series, date = divmod(layer, n_dates)
        is_there = self.is_filled.reshape(-1, n_dates)

        def others_of(own: int) -> np.ndarray:
            return np.flatnonzero(is_there[own] & (np.arange(n_dates) != date))

        found = np.zeros((len(is_there), n_dates, n_summaries(len(self.beside[series]))))
        found[series, :, :N_SMOOTHERS], error = smoothers(self.times, date, others_of(series))
        for k, other in enumerate(self.beside[series].tolist()):
            first, own = n_summaries(k), smoothers(self.times, date, others_of(other))[0]
            found[other, :, first : first + N_SMOOTHERS] = own
            # What it has beyond its own other dates, which is nothing on a date that it lacks.
            if is_there[other, date]:
                found[other, :, first + N_SMOOTHERS] = (np.arange(n_dates) == date) - own[:, USUAL]
        return found.reshape(len(self.levels), -1), series * n_dates + others_of(series), error

    def _fit(self, layer: int) -> None:
        terms = self.links[layer].terms
        surprises = terms.surprises(self.draws)
        of_level = (1 - terms.weights.sum(axis=1, dtype=float)) / terms.deviation
        series, date = divmod(layer, len(self.times))
        usual = 0.0, _FREE_LEVEL
        if self.clear[layer] < THIN_SHARE:
            guesses, variances = self.guessed_levels(series)
            usual = guesses[date] - self.levels[layer], variances[date]
        shares = bands_of(terms.scale, self.nodes)
        sample = Sample(surprises[:, layer], of_level, surprises, shares, usual)
        self.mixes[layer] = self.mixers[series].fit(sample, *self.summaries(layer)[:2])

    def _fill(self, layer: int) -> None:
        gaps, mix = self.links[layer].gaps, self.mixes[layer]
        is_used = ~self.is_known[layer]
        is_used[gaps.neighbors] = True
        rows, shares = np.flatnonzero(is_used), bands_of(gaps.scale, self.nodes)
        noise = normals(gaps.cells.astype(np.uint64), np.uint64(layer) << np.uint64(32))[:, 0]
        noise *= gaps.deviation * np.sqrt(np.einsum("is,s->i", shares, mix.variance))
        mean = self.means[:, layer].astype(float) - mix.level
        draw = self.draws[:, layer].astype(float) - mix.level
        gaps.follow(mean, self._guides(self.means, mix.coef, rows), shares)
        gaps.follow(draw, self._guides(self.draws, mix.coef, rows), shares, noise)
        shift = mean.mean() + mix.level
        for table, column in ((self.means, mean), (self.draws, draw)):
            table[gaps.cells, layer] = column[gaps.cells] + mix.level
            table[:, layer] -= np.float32(shift)
        self.levels[layer] += shift
        self.is_filled[layer] = True

    def _note_doubt(self, layer: int) -> None:
        (_, gaps, sizes), mix = self.links[layer], self.mixes[layer]
        usual = self._variance_at(layer // len(self.times), sizes)
        bands = bands_of(sizes, self.nodes)
        own = usual * np.einsum("is,s->i", bands, mix.variance)
        alone = np.maximum(usual * np.einsum("is,s->i", bands, mix.variance_alone), own)
        # While some of the other layers are known, they make up for much of the rest.
        inherited = (alone - own) * self._ignorance_of(mix.coef, gaps.cells) ** 2
        # A gap follows the known cells by this share, and the level by the rest.
        pinned = self.is_known[layer].astype(float)
        gaps.follow(pinned)
        unsure = (1 - pinned[gaps.cells]) ** 2 * mix.level_variance
        self.doubts[layer] = Doubt(own, inherited + unsure)
        self.ignorance[gaps.cells, layer] = (own + inherited) / alone

    def _guides(self, table: np.ndarray, coef: np.ndarray, rows: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(coef.any(axis=1))
        return mixed(table, rows, used, coef[used])

    def _ignorance_of(self, coef: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Average the other layers' ignorance, each by the square of its coefficient."""
        squares = (coef**2).sum(axis=1, keepdims=True)
        return self._guides(self.ignorance, squares / max(squares.sum(), 1e-300), cells)[cells, 0]

    def _variance_at(self, series: int, sizes: np.ndarray) -> np.ndarray:
        """Return the kernel's variance of a surprise at some scales."""
        if series not in self._curves:
            n = len(self.places)
            some = np.unique(np.geomspace(1, max(n - 1, 1), 100 * _CURVE_NODES).astype(np.intp))
            sample = self._every.take(some[some < n][::-1])
            sample = weighed(sample, self.places.points, self.kernels[series], self.sphere)
            runs = np.array_split(np.arange(len(sample.cells)), _CURVE_NODES)
            runs = [run for run in runs if len(run)]
            nodes = [sample.scale[run].mean() for run in runs] or [0.0]
            logs = [2 * np.log(sample.deviation[run]).mean() for run in runs] or [0.0]
            self._curves[series] = np.array(nodes), np.maximum.accumulate(logs)
        return np.exp(np.interp(sizes, *self._curves[series]))

    def fine_squares(self, series: int) -> np.ndarray:
        """Return the (dates, places) squared surprises that the mixes leave at known cells.

        The coarsest places have none, since theirs are of another size.
        """
        fine = self.every_place(series).take(slice(len(self.places) // _COARSEST, None))
        layers, rows = self.layers_of(series), np.arange(len(self.places))
        left = np.empty((len(self.places), len(layers)), np.float32)
        for start in range(0, len(layers), LANES):
            some = layers[start : start + LANES]
            coef = -np.column_stack([self.mixes[layer].coef[:, 0] for layer in some.tolist()])
            coef[some, np.arange(len(some))] = 1.0
            left[:, start : start + LANES] = self._guides(self.means, coef, rows)[:, : len(some)]
        squares = np.full((len(self.times), len(self.places)), np.nan)
        cells = np.ix_(layers % len(self.times), fine.cells)
        is_known = self.is_known[np.ix_(layers, fine.cells)]
        squares[cells] = np.where(is_known, fine.surprises(left).T ** 2, np.nan)
        return squares

    def usual_mix(self, layer: int) -> tuple[np.ndarray, float]:
        """Return the coefficients of a layer with no known cell, and their relative error."""
        summaries, _, error = self.summaries(layer)
        return self.mixers[layer // len(self.times)].usual(summaries), error

    def patterned(self, layer: int, coef: np.ndarray, n_places: int | None = None) -> np.ndarray:
        """Return what a mix makes of a layer without its own cells, about a level of 0.

        Only the first ``n_places`` of the order are set.
        """
        every = self.every_place(layer // len(self.times)).take(slice(n_places))
        values = np.zeros(len(self.places))
        guides = self._guides(self.means, coef, every.cells)
        every.follow(values, guides, bands_of(every.scale, self.nodes))
        return values - values[every.cells].mean()

    def guessed_levels(self, series: int) -> tuple[np.ndarray, np.ndarray]:
        """Predict each date's level, with its variance, as if that date had no known cell."""
        n_dates = len(self.times)
        clear, levels = self.clear.reshape(-1, n_dates), self.levels.reshape(-1, n_dates)
        is_sure = clear >= SURE_SHARE * clear.max(axis=1, keepdims=True)
        is_sure &= self.is_filled.reshape(-1, n_dates)
        key = series, int(is_sure[series].sum())
        if key not in self._guesses:
            beside = np.zeros((n_dates, len(self.beside[series])))
            for column, other in zip(beside.T, self.beside[series].tolist(), strict=True):
                guess, _ = guessed_levels(self.times, levels[other], is_sure[other], beside[:, :0])
                column[:] = (levels[other] - guess) * is_sure[other]
            self._guesses[key] = guessed_levels(self.times, levels[series], is_sure[series], beside)
        return self._guesses[key]
