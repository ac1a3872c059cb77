"""What a solve can also give under each row's own kernel: a local variance, and derivatives.

Both start from the neighbours' residuals z, in ``vectors[1]``, and the factors of `matrix`.
"""

import numpy as np

from .jit import inlined
from .matrix import LN2, PART_HEAD, back_substitute, row_start
from .simd import LANES, fma, fnma, less, load, maximum, minimum, splat, store, where_less

NEGLIGIBLE = 1e-100  # stands in for a divisor of 0


@inlined
def surprises(matrix: np.ndarray, vectors: np.ndarray) -> None:
    """Take from each residual what the neighbours before it predict."""
    stride = vectors.shape[1] * LANES
    for i in range(vectors.shape[1] - 1):
        rest, row = load(vectors, stride + i * LANES), row_start(i)
        for k in range(0, i * LANES, LANES):
            rest = fnma(load(matrix, row + k), load(vectors, stride + k), rest)
        store(vectors, stride + i * LANES, rest)


@inlined
def local_variance(
    matrix: np.ndarray, lanes: np.ndarray, counts: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    """v times the mean square of the `surprises`: the near ones, of a like size."""
    for lane in range(LANES):
        out[lane] = counts[lane]
    stride, v, count = lanes.shape[1] * LANES, load(matrix, len(matrix) - LANES), load(out, 0)
    total, weights = splat(0.0), splat(NEGLIGIBLE)
    for k in range(1, lanes.shape[1] - 1):  # the first has nothing to be a surprise against
        ratio = v * load(lanes, (len(lanes) - 1) * stride + k * LANES)
        weight = minimum(ratio, splat(1.0) / ratio) * splat(36.0 / ((6 + k) * (6 + k)))
        weight = where_less(splat(float(k)), count, weight, splat(0.0))
        error = load(vectors, stride + k * LANES)
        total, weights = fma(weight * ratio, error * error, total), weights + weight
    store(out, 0, total / weights)


@inlined
def differentiate(
    matrix: np.ndarray,
    kept: np.ndarray,
    lanes: np.ndarray,
    mapped: np.ndarray,
    own: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each derivative of v, and then of the conditional mean of z.

    They are by the log nugget; then for each part, by its log sill, by c2, and by each entry on or
    below the diagonal of a symmetric S in (I + S) A. They cost about one more solve, however many
    there are. With u = (-b, 1) and a = K^-1 z, a change dK moves v by ``u' dK u``, and the mean by
    ``a' dK u``.
    """
    d, last, stride = len(lanes) - 2, lanes.shape[1] - 1, lanes.shape[1] * LANES
    zero, one, two, bottom = splat(0.0), splat(1.0), splat(2.0), row_start(last)
    for k in range(0, last * LANES, LANES):
        store(vectors, k, zero - load(matrix, bottom + k))
        store(matrix, bottom + k, load(vectors, stride + k) * load(lanes, (d + 1) * stride + k))
    back_substitute(matrix, last)
    store(vectors, last * LANES, one)
    diagonal_v, diagonal_mean = one, zero
    for k in range(0, last * LANES, LANES):
        u, a = load(vectors, k), load(matrix, bottom + k)
        store(vectors, stride + k, a)
        diagonal_v, diagonal_mean = fma(u, u, diagonal_v), fma(u, a, diagonal_mean)
    store(out, 0, diagonal_v * load(own, 0))
    store(out, LANES, diagonal_mean * load(own, 0))
    end = 2 * LANES
    for number in range(len(mapped)):
        part, offsets = 1 + number * (PART_HEAD + d * d), mapped[number]
        sill, c1 = load(own, part * LANES), load(own, (part + 1) * LANES)
        c2 = load(own, (part + 2) * LANES)
        sill_v, sill_mean, square_v, square_mean = diagonal_v, diagonal_mean, zero, zero
        at = start = number * 2 * len(matrix)
        is_rough = less(c1, splat(0.5))  # in all lanes or in none
        for i in range(0, stride, LANES):
            u, a = load(vectors, i), load(vectors, stride + i)
            for j in range(0, i, LANES):
                pair_v = two * u * load(vectors, j)
                pair_mean = fma(a, load(vectors, j), u * load(vectors, stride + j))
                t, decay = load(kept, at) * splat(LN2), load(kept, at + LANES)
                value, square = fma(fma(c2, t, c1), t, one) * decay, t * t * decay
                sill_v, square_v = fma(pair_v, value, sill_v), fma(pair_v, square, square_v)
                sill_mean = fma(pair_mean, value, sill_mean)
                square_mean = fma(pair_mean, square, square_mean)
                # The value's derivative in t, over t.
                rate = fma(c2, two - t, zero - c1)
                if is_rough:
                    rate = rate + (c1 - one) / maximum(t, splat(NEGLIGIBLE))
                store(kept, at, pair_v * (decay * rate))
                store(kept, at + LANES, pair_mean * (decay * rate))
                at += 2 * LANES
            at += 2 * LANES
        store(out, end, sill * sill_v)
        store(out, end + LANES, sill * sill_mean)
        store(out, end + 2 * LANES, sill * square_v)
        store(out, end + 3 * LANES, sill * square_mean)
        end += 4 * LANES
        for first in range(0, d * stride, stride):
            for other in range(0, first + 1, stride):
                total_v = total_mean = zero
                at = start
                for i in range(0, stride, LANES):
                    x, y = load(offsets, first + i), load(offsets, other + i)
                    for j in range(0, i, LANES):
                        product = (load(offsets, first + j) - x) * (load(offsets, other + j) - y)
                        total_v = fma(product, load(kept, at), total_v)
                        total_mean = fma(product, load(kept, at + LANES), total_mean)
                        at += 2 * LANES
                    at += 2 * LANES
                factor = sill * splat(LN2**2 * (1 if first == other else 2))
                store(out, end, factor * total_v)
                store(out, end + LANES, factor * total_mean)
                end += 2 * LANES
