"""A predictive distribution that is the average of histograms with random bins."""

from dataclasses import dataclass

import numpy as np

from .._base.records import record

# The Freedman-Diaconis rule suits the marginal distribution. A conditional one is narrower, and
# spreading its tails evenly over such wide bins makes intervals too wide even for a perfect fit.
_REFINEMENT = 4
_MOST_BINS = 200


def default_bins(sample: np.ndarray, span: float, rows: int) -> int:
    """Return ``4 * ceil(span * rows**(1/3) / (2 IQR))``, and at most 200."""
    lower, upper = np.quantile(sample, [0.25, 0.75])
    # A target that is mostly one value has no interquartile range.
    width = 2 * (upper - lower) or span
    return int(min(_REFINEMENT * np.ceil(span * np.cbrt(rows) / width), _MOST_BINS))


@record("histograms")
@dataclass(frozen=True)
class Histograms:
    """Hold bin edges of shape (members, bins + 1), all from one lower to one upper bound.

    The methods take bin probabilities of shape (members, n, bins), and average the members.
    """

    edges: np.ndarray

    @classmethod
    def draw(
        cls, lower: float, upper: float, members: int, cuts: int, random: np.random.Generator
    ) -> "Histograms":
        """Draw each member's ``cuts`` inner edges uniformly between the bounds."""
        inner = np.sort(random.uniform(lower, upper, (members, cuts)), axis=1)
        return cls(np.column_stack([np.full(members, lower), inner, np.full(members, upper)]))

    def mean(self, probabilities: np.ndarray) -> np.ndarray:
        """Return each row's mean, with shape (n,)."""
        centres = (self.edges[:, 1:] + self.edges[:, :-1]) / 2
        return np.einsum("mnb,mb->n", probabilities, centres) / len(self.edges)

    def density(self, probabilities: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the density at ``values``, with shape (n, values). It is 0 outside the bounds."""
        total = np.zeros((probabilities.shape[1], len(values)))
        for edges, member in zip(self.edges, probabilities, strict=True):
            bins = _bin_of(edges, values)
            total += member[:, bins] / np.diff(edges)[bins]
        inside = (values >= self.edges[0, 0]) & (values <= self.edges[0, -1])
        return total * inside / len(self.edges)

    def quantiles(self, probabilities: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return shape (n, levels), by inverting the piecewise linear distribution function."""
        grid = np.unique(self.edges)
        mass = self.density(probabilities, grid[:-1]) * np.diff(grid)
        above = np.cumsum(mass, axis=1)
        rows = np.arange(len(mass))
        result = np.empty((len(mass), len(levels)))
        for column, level in enumerate(levels):
            cell = (above[:, :-1] < level).sum(axis=1)
            excess = (above[rows, cell] - level) / np.maximum(mass[rows, cell], 1e-300)
            result[:, column] = grid[cell + 1] - np.clip(excess, 0, 1) * np.diff(grid)[cell]
        return result


def _bin_of(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges[1:-1], values, side="right")
