"""The adaptive kernel's parameters: the directions in which its parts can move.

Sills and the nugget move by their logs, and a part's matrix A to ``expm(S) A`` for a symmetric S.
No direction then has units, and the same ones serve the overall kernel and each knot's.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._compute.matrix import PART_HEAD
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import Field, parts_of
from ..._io.roles.schema import Schema
from ..constants import PARTS_DRIFT, SEARCH_STAKE
from .parameters import Parameters

ROUGH, SMOOTH, STATION = "rough", "smooth", "station"
_SMOOTHEST = 1 / 3  # c2 of a Matern 2.5
_MOST_SHEARED = 4  # with more axes than this, each only gets a range of its own


class Space(NamedTuple):
    n_space: int
    timed: bool
    sphere: bool

    @classmethod
    def of(cls, schema: Schema) -> Self:
        return cls(schema.n_space, schema.time is not None, schema.is_round)

    def field(self, kernel: np.ndarray) -> Field:
        """Return a field that has one kernel, (1, width), everywhere."""
        knot = np.zeros((1, max(2, self.n_space)))
        return Field(self.n_space, self.sphere, knot, kernel, np.zeros(1), np.zeros((1, 1)))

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
            entries.append(("sill", part, np.eye(width)[0]))
            if kind == SMOOTH:
                entries.append(("smoothness", part, _SMOOTHEST * np.eye(width)[1]))
            for name, matrix in space.directions() if kind != STATION else ():
                if anisotropic or name == "range":
                    entries.append((name, part, np.append([0.0, 0.0], matrix[lower])))
        self.names = np.array(["nugget", *(name for name, _, _ in entries)])
        # Each axis as a combination of the solve's derivatives.
        self.basis = np.zeros((len(self.names), 1 + len(kinds) * width))
        self.basis[0, 0] = 1.0
        for row, (_, part, entry) in zip(self.basis[1:], entries, strict=True):
            row[1 + part * width :][:width] = entry
        self.is_variance = np.isin(self.names, ("nugget", "sill"))

    def __len__(self) -> int:
        return len(self.names)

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
            parts[:, part, PART_HEAD:] = without_turn(matrix).reshape(n, -1)
        return moved

    def place(self, kernel: np.ndarray) -> np.ndarray:
        """Return where one kernel, (1, width), lies along each axis."""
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


class Parts(Parameters):
    """A sum of Matern parts, whose sills are shares of ``variance``.

    If the field has several knots, the vector is that of the first.
    """

    def __init__(self, axes: Axes, field: Field, embedding: Embedding, variance: float) -> None:
        self.axes, self.field, self.embedding, self.variance = axes, field, embedding, variance
        self.names, self.vector = tuple(axes.names.tolist()), axes.place(field.kernels[:1])
        self.low, self.high = self.vector - np.inf, self.vector + np.inf

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.embedding, 1.0, 1.0, (), self.variance, self.field)

    def at(self, vector: np.ndarray) -> Self:
        return self._with_kernel(self.axes.move(self.field.kernels, (vector - self.vector)[None]))

    def _with_kernel(self, kernel: np.ndarray) -> Self:
        field = self.field._replace(kernels=kernel)
        return self.replace(field=field, vector=self.axes.place(kernel))

    def under(self, embedding: Embedding) -> Self:
        """Return the same kernel, bounds and prior, described under another embedding."""
        back = np.einsum("ij,jk->ik", self.embedding.matrix, np.linalg.inv(embedding.matrix))
        kernel, d = self.field.kernels.copy(), len(back)
        for part in parts_of(kernel, d)[0]:
            own = np.einsum("ij,jk->ik", part[PART_HEAD:].reshape(d, d), back)
            part[PART_HEAD:] = without_turn(own).ravel()
        shift = (moved := self._with_kernel(kernel)).vector - self.vector
        prior = self.prior and self.prior._replace(centre=self.prior.centre + shift)
        return moved.replace(
            embedding=embedding, low=self.low + shift, high=self.high + shift, prior=prior
        )

    def better_embedding(self, log_variance: np.ndarray) -> Embedding | None:
        """Return the parts' mean distance, if it is so far from the embedding's that it matters.

        Each part counts by its share of v, which `Derivatives.log_variance` tells. Where v is
        nearly all nugget, any near rows serve as well. Time stays apart, and a sphere stays round.
        """
        space, base = self.axes.space, self.embedding.matrix
        d, n = space.d, space.n_space
        if len(base) < 2:
            return None
        moves = np.array(self.axes.kinds) != STATION
        matrices = parts_of(self.field.kernels, d)[0, moves, PART_HEAD:].reshape(-1, d, d)
        shares = log_variance[self.are("sill")][moves].mean(axis=1) + 1e-300
        logs = of_symmetric(np.log, np.einsum("pki,pkj->pij", matrices, matrices)) / 2
        log = np.einsum("p,pij->ij", shares / shares.sum(), logs)
        log -= np.eye(d) * np.trace(log[:n, :n]) / n
        log[:n, n:] = log[n:, :n] = 0.0
        if space.sphere:
            log[:n, :n] = 0.0
        drift = np.ptp(np.linalg.eigvalsh(log))
        if drift < np.log(PARTS_DRIFT) or drift * shares.sum() < SEARCH_STAKE:
            return None
        stretch = of_symmetric(np.exp, log)
        stretch[:n, n:] = stretch[n:, :n] = 0.0
        if space.sphere:
            stretch[:n, :n] = np.eye(n)
        return Embedding(np.einsum("ij,jk->ik", stretch, base), self.embedding.origin)


def without_turn(matrices: np.ndarray) -> np.ndarray:
    """Return the symmetric matrices that give the same lengths.

    They have logs, and can be averaged.
    """
    return of_symmetric(np.sqrt, np.einsum("...ji,...jk->...ik", matrices, matrices))


def of_symmetric(function: np.ufunc, matrices: np.ndarray) -> np.ndarray:
    """Apply ``function`` to the eigenvalues. Only the lower triangles are read."""
    values, vectors = np.linalg.eigh(matrices)  # far too small for LAPACK to use threads
    if function is not np.exp:
        values = np.maximum(values, 1e-14 * values[..., -1:])
    return np.einsum("...ij,...j,...kj->...ik", vectors, function(values), vectors)
