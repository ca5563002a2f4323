"""Splits functions that land parts into their connected pieces."""

import numpy as np
from scipy import sparse

from dolfinx_minimax.problem.facets import components

_FOOT = 0.15  # of a function's peak


def split_at_land(
    functions: sparse.csr_array, elements: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return pieces that add up to the functions, and the function that each is a part of.

    One whose support only just reaches round the end of a dike is cut into its foot, and the
    pieces that rise above that on either side.

    Args:
        functions: Values at the nodes, one column each.
        elements: The nodes of each element that holds water. Other nodes go with the first piece.
    """
    count, tops = functions.shape[1], functions.copy()
    heights = _FOOT * np.ravel(functions.max(axis=0).toarray())[functions.indices]
    tops.data = np.where(tops.data > (1 + 1e-6) * heights, tops.data - heights, 0)
    tops.eliminate_zeros()
    whole, above = (
        np.bincount(_pieces(f, elements)[1], minlength=count) for f in (functions, tops)
    )
    tops = sparse.csr_array(tops.multiply(above > whole))
    parts = sparse.hstack([functions - tops, tops], format="csr")
    parts.eliminate_zeros()
    parts.sort_indices()
    pieces, origins = _pieces(parts, elements)
    order = np.argsort(origins % count, kind="stable")  # which keeps the matrices' band narrow
    return pieces[:, order], origins[order] % count


def _pieces(
    functions: sparse.csr_array, elements: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a column for each connected piece of each column's support, and whose it is."""
    size, count = functions.shape
    rows = np.repeat(np.arange(len(elements)), elements.shape[1])
    members = sparse.csr_array(
        (np.ones(len(rows)), (rows, elements.ravel())), (len(elements), size)
    )
    # A function's values at two nodes are joined by any element that has both.
    touched = (members @ functions).tocoo()
    entries = functions.tocoo()
    keys = entries.row.astype(np.int64) * count + entries.col
    wanted = elements[touched.row].astype(np.int64) * count + touched.col[:, None]
    places = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    meeting, corner = np.nonzero(keys[places] == wanted)
    ends = places[meeting, corner], len(keys) + meeting
    pieces = components(ends, len(keys) + touched.nnz)[1][: len(keys)]

    # A piece goes by its first entry, which does not depend on the order of the elements.
    firsts = np.unique(pieces, return_index=True)[1][np.unique(pieces, return_inverse=True)[1]]
    is_wet, leaders = np.isin(entries.row, elements), np.full(count, len(keys))
    np.minimum.at(leaders, entries.col[is_wet], firsts[is_wet])
    names = entries.col.astype(np.int64) * (len(keys) + 1)
    names += np.where(is_wet, firsts, leaders[entries.col])
    names, columns = np.unique(names, return_inverse=True)
    arrays = functions.data, columns.astype(np.int32), functions.indptr
    return sparse.csr_array(arrays, (size, len(names))), names // (len(keys) + 1)
