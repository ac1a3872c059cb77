"""The directions in which an adaptive kernel can move, and how far.

Heights and the nugget move by their logs, and a part's matrix A to ``expm(S) A`` for a symmetric S.
No direction then has units, and the same ones serve the overall kernel and each knot's.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.matrix import PART_HEAD
from ..._engine.tile.field import parts_of

ROUGH, SMOOTH, STATION = "rough", "smooth", "station"
_SMOOTHEST = 1 / 3  # c2 of a Matern 2.5
_MOST_SHEARED = 4  # with more axes than this, each only gets a range of its own


class Space(NamedTuple):
    n_space: int
    timed: bool
    sphere: bool

    @property
    def d(self) -> int:
        return max(2, self.n_space + self.timed)

    def directions(self) -> list[tuple[str, np.ndarray]]:
        """Symmetric matrices that are orthogonal to each other, and what each changes."""
        unit, n = np.eye(self.d), 2 if self.sphere else self.n_space
        space = np.diag(unit[: self.n_space].sum(axis=0))  # on the sphere, "up" follows the range
        found = [("range", space)]
        if self.timed:
            found.append(("range", np.diag(unit[self.n_space])))
        for k in range(1, n):
            stretch = unit[:k].sum(axis=0) - k * unit[k]
            found.append(("anisotropy", np.diag(stretch) / np.sqrt(k * (k + 1) / 2)))
        axes = [*range(n), *[self.n_space] * self.timed] if self.d <= _MOST_SHEARED else []
        pairs = [np.outer(unit[i], unit[j]) for i in axes for j in axes if j < i]
        return found + [("anisotropy", pair + pair.T) for pair in pairs]


class Axes:
    """``kinds`` names each part. A station's part is 1 at its own place, at any time, or else 0."""

    def __init__(self, space: Space, kinds: tuple[str, ...], anisotropic: bool) -> None:
        self.space, self.kinds, self.anisotropic = space, kinds, anisotropic
        d = space.d
        width, lower = 2 + d * (d + 1) // 2, np.tril_indices(d)
        entries: list[tuple[str, int, np.ndarray]] = []
        for part, kind in enumerate(kinds):
            entries.append(("height", part, np.eye(width)[0]))
            if kind == SMOOTH:
                entries.append(("smoothness", part, _SMOOTHEST * np.eye(width)[1]))
            for name, matrix in space.directions() if kind != STATION else ():
                if anisotropic or name == "range":
                    entries.append((name, part, np.append([0.0, 0.0], matrix[lower])))
        self.names = np.array(["nugget", *(name for name, _, _ in entries)])
        # Each axis as a combination of the solve's slopes.
        self.basis = np.zeros((len(self.names), 1 + len(kinds) * width))
        self.basis[0, 0] = 1.0
        for row, (_, part, entry) in zip(self.basis[1:], entries, strict=True):
            row[1 + part * width :][:width] = entry
        self.is_variance = np.isin(self.names, ("nugget", "height"))

    def __len__(self) -> int:
        return len(self.names)

    def project(self, slopes: np.ndarray) -> np.ndarray:
        """From (..., slopes) to (..., axes)."""
        out = np.zeros((*slopes.shape[:-1], len(self)))
        for axis, slope in zip(*np.nonzero(self.basis), strict=True):
            out[..., axis] += self.basis[axis, slope] * slopes[..., slope]
        return out

    def move(self, kernels: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Move (n, width) kernels by (n, axes) steps."""
        d, n, moved = self.space.d, len(kernels), kernels.copy()
        change = np.einsum("na,as->ns", steps, self.basis)
        moved[:, 0] *= np.exp(change[:, 0])
        parts, change = parts_of(moved, d), change[:, 1:].reshape(n, len(self.kinds), -1)
        parts[..., 0] *= np.exp(change[..., 0])
        parts[..., 2] = np.clip(parts[..., 2] + change[..., 1], 0.0, _SMOOTHEST)
        for part in np.flatnonzero(np.array(self.kinds) != STATION):
            lower = np.zeros((n, d, d))
            lower[:, *np.tril_indices(d)] = change[:, part, 2:]
            matrix = parts[:, part, PART_HEAD:].reshape(n, d, d)
            matrix = np.einsum("nij,njk->nik", of_symmetric(np.exp, lower), matrix)
            # A turn changes no length. Without it, matrices of different knots can be averaged.
            square = np.einsum("nji,njk->nik", matrix, matrix)
            parts[:, part, PART_HEAD:] = of_symmetric(np.sqrt, square).reshape(n, -1)
        return moved

    def place(self, kernel: np.ndarray) -> np.ndarray:
        """Where one kernel, (1, width), lies along each axis."""
        d, found = self.space.d, [np.log(kernel[0, 0])]
        for kind, part in zip(self.kinds, parts_of(kernel, d)[0], strict=True):
            found += [np.log(part[0])] + [part[2] / _SMOOTHEST] * (kind == SMOOTH)
            if kind != STATION:
                log = of_symmetric(np.log, part[PART_HEAD:].reshape(d, d))
                found += [
                    (log * matrix).sum() / (matrix**2).sum()
                    for name, matrix in self.space.directions()
                    if self.anisotropic or name == "range"
                ]
        return np.array(found)


def of_symmetric(function: np.ufunc, matrices: np.ndarray) -> np.ndarray:
    """Apply ``function`` to the eigenvalues. Only the lower triangles are read."""
    values, vectors = np.linalg.eigh(matrices)  # far too small for LAPACK to use threads
    if function is not np.exp:
        values = np.maximum(values, 1e-14 * values[..., -1:])
    return np.einsum("...ij,...j,...kj->...ik", vectors, function(values), vectors)
