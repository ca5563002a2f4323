"""Faces with any number of corners, as rows of node numbers padded with −1."""

import functools

import numpy as np

_SLIVER = 1e-4  # of the area of its face


def sides_of(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every side of every face as a pair of nodes, and the face that it belongs to."""
    sizes = (faces >= 0).sum(axis=1)
    face, corner = np.nonzero(faces >= 0)
    return np.column_stack([faces[face, corner], faces[face, (corner + 1) % sizes[face]]]), face


def split_into_triangles(faces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return triangles that tile the faces, and the face that each came from."""
    sizes = (faces >= 0).sum(axis=1)
    triangles, parents = [], []
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        fan = np.array([[0, corner, corner + 1] for corner in range(1, size - 1)])
        fans = np.stack([faces[chosen][:, (fan + apex) % size] for apex in range(size)])
        # The fan whose smallest triangle is largest stays inside a face with a reflex corner.
        areas = signed_areas(points[fans])
        areas /= areas.sum(axis=2, keepdims=True) + np.finfo(float).tiny
        best = np.argmax(areas.min(axis=2).round(6), axis=0)
        split = fans[best, np.arange(len(chosen))]
        if size > 4:  # corners in the middle of several sides, or several reflex ones
            for row in np.flatnonzero(areas.min(axis=2).max(axis=0) < _SLIVER):
                ring = faces[chosen[row], :size]
                split[row] = ring[_best_split(points[ring])]
        triangles.append(split.reshape(-1, 3))
        parents.append(np.repeat(chosen, size - 2))
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(triangles)[order], np.concatenate(parents)[order]


def _best_split(ring: np.ndarray) -> np.ndarray:
    """Return the triangles of a polygon, chosen so that the smallest is as large as can be."""
    fan = [[0, corner, corner + 1] for corner in range(1, len(ring) - 1)]
    sign = np.sign(signed_areas(ring[fan]).sum())

    @functools.cache
    def best(first: int, last: int) -> tuple[float, list[list[int]]]:
        choices = []
        for apex in range(first + 1, last):
            (a, before), (b, after), own = best(first, apex), best(apex, last), [first, apex, last]
            choices.append(
                (min(a, b, float(sign * signed_areas(ring[own]))), [*before, own, *after])
            )
        return max(choices, default=(np.inf, []))

    return np.array(best(0, len(ring) - 1)[1])


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Return the areas of triangles of shape ``(..., 3, 2)``, positive if anticlockwise."""
    a, b = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    return (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / 2
