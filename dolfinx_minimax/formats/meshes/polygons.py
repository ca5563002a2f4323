"""Faces with any number of corners, as rows of node numbers padded with −1."""

import numpy as np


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
        triangles.append(fans[best, np.arange(len(chosen))].reshape(-1, 3))
        parents.append(np.repeat(chosen, size - 2))
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(triangles)[order], np.concatenate(parents)[order]


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Return the areas of triangles of shape ``(..., 3, 2)``, positive if anticlockwise."""
    a, b = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    return (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / 2
