"""Splits functions that land parts into their connected pieces."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def split_at_land(functions: sparse.csr_array, elements: np.ndarray) -> sparse.csr_array:
    """Return a column for each piece of each column's support, in their order.

    Args:
        functions: Values at the nodes, with sorted indices.
        elements: The nodes of each element that holds water. Other nodes go with the first piece.
    """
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
    links = np.ones(len(meeting)), (places[meeting, corner], len(keys) + meeting)
    graph = sparse.coo_array(links, shape=(len(keys) + touched.nnz,) * 2)
    pieces = connected_components(graph, directed=False)[1][: len(keys)]

    # A piece goes by its first entry, which does not depend on the order of the elements.
    firsts = np.unique(pieces, return_index=True)[1][np.unique(pieces, return_inverse=True)[1]]
    is_wet, leaders = np.isin(entries.row, elements), np.full(count, len(keys))
    np.minimum.at(leaders, entries.col[is_wet], firsts[is_wet])
    names = entries.col.astype(np.int64) * (len(keys) + 1)
    names += np.where(is_wet, firsts, leaders[entries.col])
    columns = np.unique(names, return_inverse=True)[1].astype(np.int32)
    return sparse.csr_array((functions.data, columns, functions.indptr), (size, columns.max() + 1))
