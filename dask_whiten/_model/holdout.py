"""Folds of a chunk of rows, which follow from its length alone."""

import numpy as np

from .._compute.order import scramble

N_FOLDS = 5
_ENOUGH_HELD_OUT = 1_000


def fold_of(n: int, start: int = 0) -> np.ndarray:
    """The folds of rows ``start`` to ``n``. Every run of five rows has one of each."""
    index = np.arange(start, n)
    return (index + scramble(index // N_FOLDS) % N_FOLDS) % N_FOLDS


def folds_to_try(n: int) -> int:
    return min(N_FOLDS, -(-_ENOUGH_HELD_OUT * N_FOLDS // n))


def size_without(n: int, fold: int | None) -> int:
    if fold is None:
        return n
    return n - n // N_FOLDS - int((fold_of(n, n - n % N_FOLDS) == fold).sum())
