"""Means and centred cross-products that can be gathered block by block."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Moments:
    """Hold a table's row count, column means (p,) and centred cross-products (p, p)."""

    rows: int
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        mean = values.mean(axis=0) if len(values) else np.zeros(values.shape[1])
        centred = values - mean
        return cls(len(values), mean, centred.T @ centred)

    def __add__(self, other: "Moments") -> "Moments":
        # Merging centred sums avoids the cancellation that raw sums suffer under a large mean.
        if self.rows == 0 or other.rows == 0:
            return self if self.rows else other
        rows = self.rows + other.rows
        shift = other.mean - self.mean
        share = other.rows / rows
        scatter = self.scatter + other.scatter + self.rows * share * np.outer(shift, shift)
        return Moments(rows, self.mean + share * shift, scatter)
