"""The cases in which a region with balls is still simple: one inner ball, or a polyhedron."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from drol_stats._errors import DrolValueError
from drol_stats._types import Array
from drol_stats._weights.program import EmptyRegionError, minimise
from drol_stats._weights.region import Ellipsoid, Region, simplex
from drol_stats._weights.vertices import THIN, as_halfspaces, vertices


class CurvedRegionError(DrolValueError):
    def __init__(self) -> None:
        super().__init__(
            "`prior` is a ball cut by another constraint. The farthest point of such a set is "
            "NP-hard to find in general, and regret depends on it. Use a `Box` or `Polytope`, the "
            "ball alone, or another loss."
        )


def inner_ball(region: Region) -> Ellipsoid | None:
    """Return a ball of the region that lies inside all its other constraints, or else None."""
    if not region.balls:
        return None
    region = as_halfspaces(region)
    a = np.vstack([-np.eye(region.size), region.a, region.a_eq, -region.a_eq])
    b = np.concatenate([np.zeros(region.size), region.b, region.b_eq, -region.b_eq])
    for ball in region.balls:
        extent = a @ ball.center + np.linalg.norm(a @ _axes(ball), axis=1)
        if np.all(extent <= b + THIN) and all(
            other.distance(farthest_point(ball, other.factor, other.center)) <= other.radius + THIN
            for other in region.balls
            if other is not ball
        ):
            return ball
    return None


def lone_ball(region: Region) -> Ellipsoid | None:
    """Return the region's ball if only the simplex cuts it and L > 2, or else None."""
    alone = len(region.balls) == 1 and replace(region, balls=()).is_simplex
    return region.balls[0] if alone and region.size > 2 else None


def polyhedral_vertices(region: Region) -> Array:
    """Return the vertices of a region that is a polyhedron, and raise an error if it is curved.

    A region with balls is a polyhedron if they cut nothing off, or if it is a segment.
    """
    if not region.balls:
        return vertices(region)
    corners = vertices(replace(region, balls=()))
    if all(ball.distance(corners).max() <= ball.radius + THIN for ball in region.balls):
        return corners
    if len(corners) > 2:
        minimise(np.zeros((region.size,) * 2), np.zeros(region.size), region)  # empty, or curved?
        raise CurvedRegionError
    start, along = corners[0], corners[-1] - corners[0]
    low, high = 0.0, 1.0
    for ball in region.balls:
        away, speed = ball.factor @ (start - ball.center), ball.factor @ along
        nearest = -float(away @ speed / (speed @ speed)) if speed.any() else 0.0
        miss = float(np.linalg.norm(away + nearest * speed))
        if miss > ball.radius + THIN:
            raise EmptyRegionError
        if speed.any():
            half = math.sqrt(max(ball.radius**2 - miss**2, 0) / float(speed @ speed))
            low, high = max(low, nearest - half), min(high, nearest + half)
    if low > high + THIN:
        raise EmptyRegionError
    return vertices(replace(simplex(region.size), points=start + np.outer([low, high], along)))


def farthest_point(ball: Ellipsoid, factor: Array, origin: Array) -> Array:
    """Return the q in the ball that maximises ‖factor·(q − origin)‖: a trust-region problem."""
    axes = _axes(ball)
    if not len(factor):
        return ball.center
    left, lengths, right = np.linalg.svd(factor @ axes, full_matrices=False)
    pull = lengths * (left.T @ factor @ (ball.center - origin))
    below = lengths[0] ** 2 - lengths**2
    u = np.zeros(len(lengths))
    if (size := np.linalg.norm(pull)) > 0:

        def excess(log_shift: float) -> float:
            return float(np.linalg.norm(pull / (below + size * np.exp(log_shift))) - 1)

        log_shift = brentq(excess, -100, 1, xtol=1e-14) if excess(-100) > 0 else -100
        u = pull / (below + size * np.exp(log_shift))
    u[0] = np.copysign(
        math.sqrt(max(1 - float(u[1:] @ u[1:]), 0)), pull[0]
    )  # what is left goes on top
    return ball.center + axes @ right.T @ u


def _axes(ball: Ellipsoid) -> Array:
    """Return the ellipsoid's semi-axes as columns."""
    return ball.radius * ball.factor.T / np.sum(ball.factor**2, axis=1)
