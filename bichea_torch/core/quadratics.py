"""Sparse quadratic functions, in NumPy, for the outside solvers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]


@dataclass(frozen=True)
class Quadratics:
    """k functions of n variables: constant + linear·z + Σ weight·z[i]·z[j]."""

    constant: Array  # [k]
    linear: Any  # [k, n], in CSR form
    products: Array  # [T, 3]: the function, i and j ≥ i of each product
    weights: Array  # [T]

    @staticmethod
    def of(constant: Any, linear: Any, products: Any = (), weights: Any = ()) -> "Quadratics":
        products, weights = np.array(products, dtype=np.int64).reshape(-1, 3), np.array(weights)
        products[:, 1:].sort(1)
        products, place = np.unique(products, axis=0, return_inverse=True)
        weights = np.bincount(place.ravel(), weights, len(products))
        linear, kept = sparse.csr_array(linear, dtype=float, copy=True), weights != 0
        linear.eliminate_zeros()
        return Quadratics(np.asarray(constant, dtype=float), linear, products[kept], weights[kept])

    @staticmethod
    def stack(parts: Sequence["Quadratics"]) -> "Quadratics":
        starts = np.cumsum([0, *map(len, parts)])
        return Quadratics(
            np.concatenate([part.constant for part in parts]),
            sparse.vstack([part.linear for part in parts], format="csr"),
            np.concatenate(
                [p.products + np.array([at, 0, 0]) for p, at in zip(parts, starts, strict=False)]
            ),
            np.concatenate([part.weights for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, z: Array) -> Array:
        if self.is_affine:
            return self.constant + self.linear @ z
        row, i, j = self.products.T
        curved = np.bincount(row, self.weights * z[i] * z[j], len(self))
        return self.constant + self.linear @ z + curved

    def __getitem__(self, index: Any) -> "Quadratics":
        """Some of the functions, each at most once."""
        rows, place = np.arange(len(self))[index], np.full(len(self), -1)
        place[rows] = np.arange(len(rows))
        products = np.column_stack([place[self.products[:, 0]], self.products[:, 1:]])
        kept = products[:, 0] >= 0
        return Quadratics(
            self.constant[rows], self.linear[rows], products[kept], self.weights[kept]
        )

    @property
    def size(self) -> int:
        return int(self.linear.shape[1])

    @property
    def is_affine(self) -> bool:
        return not len(self.weights)

    def jacobian(self, z: Array) -> Any:
        if self.is_affine:
            return self.linear
        row, i, j = self.products.T
        slopes = np.r_[self.weights * z[j], self.weights * z[i]], (np.r_[row, row], np.r_[i, j])
        return self.linear + sparse.csr_array(slopes, shape=self.linear.shape)

    def gradient(self) -> "Quadratics":
        """Of a single function: n affine ones."""
        half = sparse.csr_array((self.weights, tuple(self.products[:, 1:].T)), (self.size,) * 2)
        return Quadratics.of(self.linear.toarray()[0], half + half.T)

    def largest(self) -> Array:
        """[k]: each function's largest coefficient; 1 where it has none."""
        largest, entries = np.zeros(len(self)), self.linear.tocoo()
        np.maximum.at(largest, entries.row, abs(entries.data))
        np.maximum.at(largest, self.products[:, 0], abs(self.weights))
        return np.where(largest > 0, largest, 1)

    def pattern(self) -> Any:
        """[k, n], sparse: nonzero where a function holds a variable."""
        row, i, j = self.products.T
        curved = np.ones(2 * len(row)), (np.r_[row, row], np.r_[i, j])
        return abs(self.linear) + sparse.csr_array(curved, shape=self.linear.shape)

    def times(self, factors: Array | float) -> "Quadratics":
        """Each function, times its factor."""
        factors = np.broadcast_to(factors, len(self))
        linear = sparse.csr_array(self.linear.multiply(factors[:, None]))
        weights = self.weights * factors[self.products[:, 0]]
        return Quadratics(self.constant * factors, linear, self.products, weights)

    def normalized(self) -> "Quadratics":
        return self.times(1 / self.largest())

    def summed(self, factors: Array) -> "Quadratics":
        """One function: the sum of all, each times its factor."""
        scaled = self.times(factors)
        linear = scaled.linear.sum(0).reshape(1, -1)
        return Quadratics.of(
            [scaled.constant.sum()], linear, scaled.products * [0, 1, 1], scaled.weights
        )

    def in_units(self, units: Array) -> "Quadratics":
        """As functions of z / units."""
        linear = sparse.csr_array(self.linear.multiply(units[None]))
        return replace(
            self, linear=linear, weights=self.weights * units[self.products[:, 1:]].prod(1)
        )

    def widened(self, size: int) -> "Quadratics":
        """With further variables, which it does not hold."""
        own = self.linear
        return replace(
            self, linear=sparse.csr_array((own.data, own.indices, own.indptr), (len(self), size))
        )

    def restricted(self, columns: Array) -> "Quadratics":
        """As functions of some variables, in rising order, with the others at 0."""
        place = np.full(self.size, -1)
        place[columns] = np.arange(len(columns))
        products = np.column_stack([self.products[:, 0], place[self.products[:, 1:]]])
        kept = (products >= 0).all(1)
        return Quadratics(
            self.constant, self.linear[:, columns], products[kept], self.weights[kept]
        )


def least_size(coefficients: Array) -> float:
    """The smallest that is more than the rounding of the largest; 1 if all are zero."""
    sizes = abs(coefficients)
    real = sizes[sizes > 1e-15 * sizes.max(initial=0)]
    return float(real.min()) if len(real) else 1.0


def cost_unit(costs: Array, most: float) -> float:
    """The unit in which a solver's tolerances still tell the small costs apart.

    The largest cost is at `most` so many of them.
    """
    largest = float(abs(costs).max(initial=0)) or 1.0
    return float(np.clip(100 * least_size(costs), largest / most, largest))


def components(pattern: Any) -> Array:
    """[n]: a block for each column of a sparse [k, n], such that no row spans two."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.bmat([[None, pattern.T], [pattern, sparse.csr_array((pattern.shape[0],) * 2)]])
    labels = connected_components(graph, directed=False)[1][: pattern.shape[1]]
    return np.unique(labels, return_inverse=True)[1]
