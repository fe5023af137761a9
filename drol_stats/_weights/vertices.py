"""The vertices of a polyhedral region, and the facets of a hull."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy
from scipy.linalg import null_space, qr

from drol_stats._messages import DrolValueError, SolverError
from drol_stats._types import Array, read_only
from drol_stats._weights.program import EmptyRegionError
from drol_stats._weights.region import Region

MOST_VERTICES = 50_000
# Qhull spends dimension³ on each vertex, so in many dimensions it is given fewer.
_QHULL_WORK = 10**9
_MOST_DIMENSIONS = 60
THIN = 1e-9  # points this close are one point, and a set this thin is flat


class TooManyVerticesError(DrolValueError):
    def __init__(self, limit: str = f"{MOST_VERTICES:,}") -> None:
        super().__init__(
            f"Listing the vertices of `prior` passed the limit of {limit}. Regret needs "
            "them, while the reward and the squared error do not. Use one of those losses, fewer "
            "constraints, or a `Hull` of the mixtures that you care about."
        )


@lru_cache(maxsize=2)
def vertices(region: Region) -> Array:
    """The vertices of a region without balls, as rows in a fixed order."""
    if region.points is not None and not (len(region.b) or len(region.b_eq)):
        found = _extreme(_distinct(region.points))
    else:
        region = as_halfspaces(region)
        single = np.count_nonzero(np.vstack([region.a, region.a_eq]), axis=1) == 1
        found = _box_vertices(region) if single.all() else _distinct(_polytope_vertices(region))
    found = np.where(found > 1e-12, found, 0.0)
    found /= found.sum(axis=1, keepdims=True)
    return read_only(found[np.lexsort(-found.round(9).T[::-1])])


def in_hull(points: Array, q: Array) -> bool:
    """Return whether q lies in the convex hull of the rows of `points`.

    For points of the simplex, a non-negative combination that gives q is a convex one.
    """
    return bool(scipy.optimize.nnls(points.T, q, maxiter=30 * len(points))[1] <= THIN)


def as_halfspaces(region: Region) -> Region:
    """The same region, with its hull written as equalities and inequalities."""
    if region.points is None:
        return region
    center = region.points.mean(axis=0)
    _, lengths, directions = np.linalg.svd(region.points - center, full_matrices=False)
    basis = directions[lengths > THIN]
    across = null_space(np.vstack([basis, np.ones(region.size)])).T
    flat = replace(region, points=None).where_equal(across, across @ center)
    if not len(basis):
        return flat
    normals = _distinct(_corners((region.points - center) @ basis.T) @ basis)
    sizes = np.linalg.norm(normals, axis=1)
    return flat.where_below(normals / sizes[:, None], (1 + normals @ center) / sizes)


def _box_vertices(region: Region) -> Array:
    """Return the vertices of a box within the simplex.

    At a vertex, every weight is at one of its bounds, except for at most one.
    """
    lower, upper = np.zeros(region.size), np.ones(region.size)
    rows = np.vstack([region.a, region.a_eq, -region.a_eq])
    for row, bound in zip(rows, np.concatenate([region.b, region.b_eq, -region.b_eq]), strict=True):
        j = np.flatnonzero(row)[0]
        if row[j] > 0:
            upper[j] = min(upper[j], bound / row[j])
        else:
            lower[j] = max(lower[j], bound / row[j])
    width, spare = upper - lower, 1 - lower.sum()
    if width.min() < -THIN or not -THIN <= spare <= width.sum() + THIN:
        raise EmptyRegionError
    # Settle the weights one by one, widest first, keeping the choices that can still sum to 1.
    low, high, between, tolerance = 0, 1, 2, THIN / 100
    order = [j for j in np.argsort(-width, kind="stable") if width[j] > tolerance]
    spare = np.clip(spare, 0, width[order].sum())
    states, used, slack = np.zeros((1, region.size), np.int8), np.zeros(1), np.zeros(1)
    for position, j in enumerate(order):
        later = width[order[position + 1 :]].sum()
        branches = []
        for state, total, room in (
            (low, used, slack),
            (high, used + width[j], slack),
            (between, used, np.where(slack > 0, np.nan, width[j])),
        ):
            margin = np.where(room > 0, tolerance, -tolerance)
            alive = (total + margin <= spare) & (spare <= total + room + later - margin)
            chosen = states[alive]
            chosen[:, j] = state
            branches.append((chosen, total[alive], room[alive]))
        states, used, slack = (np.concatenate(part) for part in zip(*branches, strict=True))
        if len(states) > (8 if later else 1) * MOST_VERTICES:
            raise TooManyVerticesError
    return lower + (states == high) * width + (states == between) * (spare - used)[:, None]


def _polytope_vertices(region: Region) -> Array:
    """Find the polytope's affine hull and a point deep inside, then ask Qhull for vertices."""
    a = np.vstack([-np.eye(region.size), region.a])
    b = np.append(np.zeros(region.size), region.b)
    a_eq, b_eq = np.vstack([np.ones(region.size), region.a_eq]), np.append(1.0, region.b_eq)
    while True:
        origin = np.linalg.lstsq(a_eq, b_eq, rcond=1e-11)[0]
        basis = null_space(a_eq, rcond=1e-11)
        normals, room = a @ basis, b - a @ origin
        sizes = np.linalg.norm(normals, axis=1)
        matters = sizes > 1e-11
        if np.abs(a_eq @ origin - b_eq).max() > 10 * THIN or (room[~matters] < -10 * THIN).any():
            raise EmptyRegionError
        if not basis.shape[1]:
            return origin[None]
        a, b = a[matters], b[matters]
        normals, room = normals[matters] / sizes[matters, None], room[matters] / sizes[matters]
        center, radius, multipliers = _largest_inner_ball(normals, room)
        if radius < -THIN:
            raise EmptyRegionError
        if radius > THIN:
            corners = _corners(normals / (room - normals @ center)[:, None])
            return origin + (center + corners) @ basis.T
        implied = multipliers > 1e-6  # these constraints squeeze the set flat
        a_eq, b_eq = np.vstack([a_eq, a[implied]]), np.append(b_eq, b[implied])
        a, b = a[~implied], b[~implied]


def _largest_inner_ball(normals: Array, room: Array) -> tuple[Array, float, Array]:
    result = scipy.optimize.linprog(
        -np.eye(normals.shape[1] + 1)[-1],
        A_ub=np.column_stack([normals, np.ones(len(room))]),
        b_ub=room,
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise SolverError(f"HiGHS could not find a point inside `prior`: {result.message}")
    return result.x[:-1], float(result.x[-1]), -result.ineqlin.marginals


def _corners(rows: Array) -> Array:
    """The vertices, perhaps repeated, of the bounded set {z: rows·z ≤ 1}.

    Each is a facet of the rows' convex hull.
    """
    count, dimension = rows.shape
    if dimension == 1:
        return 1 / np.array([[rows.min()], [rows.max()]])
    if dimension > _MOST_DIMENSIONS:
        raise TooManyVerticesError(f"{_MOST_DIMENSIONS} dimensions for a general polytope")
    limit = min(MOST_VERTICES, _QHULL_WORK // dimension**3)
    round_rows = qr(rows, mode="economic")[0]  # the same hull, with no thin direction
    # Qhull cannot be interrupted, so grow the hull in steps that are too small to run away.
    order = np.argsort(-np.linalg.norm(round_rows, axis=1), kind="stable")
    taken = dimension + 1
    while taken < count and _most_facets(taken + 1, dimension) <= limit:
        taken += 1
    while True:
        try:
            # Joggling splits a vertex that lies on extra facets into several plain ones.
            facets = order[
                scipy.spatial.ConvexHull(round_rows[order[:taken]], qhull_options="QJ Pp").simplices
            ]
        except scipy.spatial.QhullError as error:
            raise SolverError(f"Qhull failed on `prior`: {str(error).splitlines()[0]}") from None
        if len(facets) > limit:
            raise TooManyVerticesError(f"{limit:,}")
        if taken == count:
            break
        taken = min(count, taken + max(1, (taken - dimension) // dimension))
    found = []
    for chunk in np.array_split(facets, 1 + len(facets) * dimension**2 // 2**20):
        lengths = np.linalg.svd(round_rows[chunk], compute_uv=False)
        regular = rows[chunk[lengths[:, -1] > 1e-11 * lengths[:, 0]]]
        points = np.linalg.solve(regular, np.ones((len(regular), dimension, 1)))[:, :, 0]
        found.append(points[(points @ rows.T).max(axis=1) <= 1 + 1e-7])
    return np.vstack(found)


def _most_facets(points: int, dimension: int) -> int:
    """Return McMullen's upper bound on the number of facets of a hull of so many points."""
    low, high = dimension // 2, (dimension + 1) // 2
    return math.comb(points - high, low) + math.comb(points - low - 1, high - 1)


def _distinct(points: Array) -> Array:
    for offset in (0.318, 0.818):  # two grids, so that no cell's edge parts a pair of twins
        keys = np.floor(points / THIN + offset) + 0.0
        points = points[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
    return points


def _extreme(points: Array) -> Array:
    for j in reversed(range(len(points))):
        others = np.delete(points, j, axis=0)
        if len(others) and in_hull(others, points[j]):
            points = others
    return points
