"""Variance inflation: a coordinate's variance, over its variance given all the others."""

import numpy as np


def design_inflation(design: np.ndarray) -> np.ndarray:
    """For a normal law whose precision is design' design."""
    if not design.shape[1]:
        return np.zeros(0)
    norms = np.linalg.norm(design, axis=0)
    _, singular, right = np.linalg.svd(design / np.where(norms > 0, norms, 1.0), False)
    return np.sum((right.T / np.maximum(singular, np.finfo(float).eps)) ** 2, axis=1)


def variance_inflation(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For weighted points. The formula is the same for a covariance as for a precision."""
    kept = (weights > 0) & np.isfinite(points).all(axis=1)
    points, weights = points[kept], weights[kept] / weights[kept].sum()
    if not weights.size or 1.0 / np.sum(weights**2) < 10 * points.shape[1]:
        return np.ones(points.shape[1])  # so few points look collinear whatever their law
    return design_inflation((points - weights @ points) * np.sqrt(weights)[:, None])
