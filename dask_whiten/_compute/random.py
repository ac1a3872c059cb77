"""Random numbers that follow from a key alone, so that a row gets the same ones in any company."""

import math

import numpy as np

from .jit import inlined, kernel
from .simd import LANES

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ROUND_KEYS = tuple(np.arange(1, 7, dtype=np.uint64) * _STEP)


@inlined
def _mixed(state: np.uint64) -> np.uint64:
    """Mix the bits, as `order.scramble` does."""
    state = (state ^ state >> np.uint64(30)) * _FIRST
    state = (state ^ state >> np.uint64(27)) * _SECOND
    return state ^ state >> np.uint64(31)


def normals(keys: np.ndarray, salt: np.uint64) -> np.ndarray:
    """Return (keys, LANES) normal draws.

    Each key seeds SplitMix64, which feeds Marsaglia's polar method.
    """
    out = np.empty((len(keys), LANES))
    _normals(keys, salt, out)
    return out


@kernel
def _normals(keys: np.ndarray, salt: np.uint64, out: np.ndarray) -> None:
    for i in range(len(keys)):
        state, lane = _mixed(keys[i] ^ salt), 0
        while lane < LANES:
            state += _STEP
            bits = _mixed(state)
            x = (np.int64(bits >> np.uint64(32)) + 0.5) / 2.0**31 - 1.0
            y = (np.int64(bits & np.uint64(0xFFFFFFFF)) + 0.5) / 2.0**31 - 1.0
            square = x * x + y * y
            if square < 1.0:
                factor = math.sqrt(-2.0 * math.log(square) / square)
                out[i, lane], out[i, lane + 1] = x * factor, y * factor
                lane += 2


def shuffled(position: np.ndarray, n: int) -> np.ndarray:
    """Return where each position below ``n`` goes in one fixed random order, which stores rely on.

    A Feistel network permutes the numbers below a power of 2, and is applied again until the result
    is below ``n`` (Black and Rogaway, 2002).
    """
    out = np.empty(len(position), np.int64)
    _shuffled(position, n, out)
    return out


@kernel
def _shuffled(position: np.ndarray, n: int, out: np.ndarray) -> None:
    one, bits = np.uint64(1), np.uint64(2)
    while one << bits < np.uint64(n):
        bits += one
    low = bits >> one
    high = bits - low
    for i in range(len(position)):
        x = np.uint64(position[i])
        while True:
            for key in _ROUND_KEYS:
                right = x & (one << low) - one
                x = right << high | (x >> low ^ _mixed(right ^ key)) & (one << high) - one
            if x < np.uint64(n):
                break
        out[i] = x
