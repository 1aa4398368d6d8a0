"""Constraints that are those of a network, whose matrix is totally unimodular."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def incidence(matrix: Any) -> Any | None:
    """The matrix with its rows scaled, so that each column has at most one 1 and one -1; if
    there is such a scaling (Heller and Tompkins, 1956)."""
    entries = sparse.csc_array(matrix)
    m, counts = entries.shape[0], np.diff(entries.indptr)
    largest = np.zeros(m)
    np.maximum.at(largest, entries.indices, abs(entries.data))
    signs = entries.data / largest[entries.indices]
    if (counts > 2).any() or (abs(abs(signs) - 1) > 1e-14).any():
        return None
    # Each row appears twice, as it is and negated. A column joins the pairs that suit it.
    first = entries.indptr[:-1][counts == 2]
    one, other = entries.indices[first], entries.indices[first + 1]
    alike = signs[first] * signs[first + 1] > 0
    ends = np.r_[one, one + m], np.r_[other + m * alike, other + m * ~alike]
    graph = sparse.csr_array((np.ones(2 * len(one)), ends), (2 * m, 2 * m))
    plain, negated = connected_components(graph, directed=False)[1].reshape(2, m)
    if (plain == negated).any():
        return None
    signs = signs.round() * np.where(plain < negated, 1, -1)[entries.indices]
    return sparse.csr_array(
        sparse.csc_array((signs, entries.indices, entries.indptr), matrix.shape)
    )
