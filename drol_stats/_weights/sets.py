"""Uncertainty sets: the sets of mixtures of the sources that the target may be."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from drol_stats._data import arrays, options
from drol_stats._data.tables import label_key, plain_label
from drol_stats._messages import DrolTypeError, DrolValueError, listing
from drol_stats._types import Array, Names, read_only
from drol_stats._weights.program import EmptyRegionError
from drol_stats._weights.region import (
    ROUNDING,
    Ellipsoid,
    Geometry,
    Region,
    contrasts,
    project_psd,
    simplex,
)
from drol_stats._weights.regret import CurvedRegionError, polyhedral_vertices
from drol_stats._weights.vertices import THIN, as_halfspaces, in_hull

# Checks on Γ, and on vectors with one entry per source, given in order or by name.

_SLOPPY = 1e-7  # how far, as a share of its size, rounding may take Γ or a mixture from what it is


@dataclass(frozen=True, eq=False)
class BySource:
    """Rows of numbers with a column per source. NaN marks a source that a row does not name."""

    values: Array
    names: Names | None
    argument: str

    @classmethod
    def of(cls, given: Any, argument: str, many: bool = False) -> BySource:
        """Read one vector or, if `many`, any number of them."""
        names, rows = None, given
        if isinstance(given, Mapping | pd.Series):
            rows = [given]
        elif isinstance(given, pd.DataFrame):
            rows = [row for _, row in given.iterrows()]
        if (
            isinstance(rows, list | tuple)
            and rows
            and all(isinstance(r, Mapping | pd.Series) for r in rows)
        ):
            named = [cls._entries(row, argument) for row in rows]
            names = tuple(dict.fromkeys(name for row in named for name in row))
            values = np.array([[row.get(name, np.nan) for name in names] for row in named])
        else:
            values = np.array(arrays.as_numbers(given, argument), ndmin=2)
            arrays.require_finite(values.ravel(), argument)
        if values.ndim != 2 or not values.size or (len(values) > 1 and not many):
            shape = "a row or rows" if many else "a vector"
            raise DrolValueError(f"{argument} must be {shape} with one entry per source.")
        return cls(read_only(values), names, argument)

    @staticmethod
    def _entries(row: Any, argument: str) -> dict[Hashable, float]:
        names = [label_key(plain_label(name)) for name, _ in row.items()]
        if len(set(names)) < len(names):
            raise DrolValueError(f"{argument} names a source twice, perhaps in two spellings.")
        values = arrays.as_outcome([value for _, value in row.items()], argument)
        return dict(zip(names, values, strict=True))

    def aligned(self, names: Names, default: float | None = None) -> Array:
        """Return the rows with columns in the order of `names`. `default` fills unnamed sources."""
        if self.names is None:
            if self.values.shape[1] != len(names):
                raise DrolValueError(
                    f"{self.argument} has the wrong length: {self.values.shape[1]} entries for "
                    f"{len(names)} sources."
                )
            return self.values
        names = tuple(map(label_key, names))
        if unknown := [name for name in self.names if name not in names]:
            raise DrolValueError(
                f"{self.argument} names {listing(unknown)}, but the sources are {listing(names)}."
            )
        values = np.full((len(self.values), len(names)), np.nan)
        values[:, [names.index(name) for name in self.names]] = self.values
        if default is None and np.isnan(values).any():
            absent = [names[j] for j in np.flatnonzero(np.isnan(values).any(axis=0))]
            raise DrolValueError(f"{self.argument} has no entry for source {listing(absent)}.")
        return np.nan_to_num(values, nan=default or 0.0)

    def on_simplex(self) -> BySource:
        """Check that each row is a mixture, and return the rows with rounding error removed."""
        totals = np.nansum(self.values, axis=1, keepdims=True)
        fault = None
        if np.nanmin(self.values) < -_SLOPPY:
            fault = f"it has the negative entry {np.nanmin(self.values):g}"
        elif np.abs(totals - 1).max() > _SLOPPY:
            fault = f"its entries sum to {totals.flat[np.argmax(np.abs(totals - 1))]:.9g}, not 1"
        if fault:
            raise DrolValueError(f"{self.argument} is off the simplex: {fault}.")
        values = self.values.clip(0)
        values = values / np.nansum(values, axis=1, keepdims=True)
        return BySource(read_only(values), self.names, self.argument)

    def __repr__(self) -> str:
        rows = [[f"{value:.4g}" for value in row] for row in self.values]
        if self.names is None:
            texts = ["[" + ", ".join(row) + "]" for row in rows]
        else:
            pairs = [zip(self.names, row, strict=True) for row in rows]
            texts = [
                "{" + ", ".join(f"{k!r}: {v}" for k, v in row if v != "nan") + "}" for row in pairs
            ]
        return texts[0] if len(texts) == 1 else "[" + ", ".join(texts) + "]"


def as_gamma(gamma: Any) -> tuple[Array, Names | None]:
    """Check Γ, and return it with the sources' names, which are None unless it is a data frame."""
    names = None
    if isinstance(gamma, pd.DataFrame):
        names = tuple(plain_label(name) for name in gamma.columns)
        if set(gamma.index) == set(names) and gamma.index.is_unique:
            gamma = gamma.loc[gamma.columns]
        elif not isinstance(gamma.index, pd.RangeIndex) or len(set(names)) < len(names):
            raise DrolValueError(
                "`gamma` must have the same sources as rows and columns, once each."
            )
    matrix = arrays.as_numbers(gamma, "`gamma`")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise DrolValueError(f"`gamma` must be a square matrix, but its shape is {matrix.shape}.")
    size = np.abs(matrix).max()
    if not size < np.inf:
        raise DrolValueError("`gamma` has missing or infinite entries.")
    if skew := (matrix - matrix.T).max():
        if skew > _SLOPPY * size:
            raise DrolValueError(f"`gamma` is not symmetric: entries differ by up to {skew:.3g}.")
        matrix = (matrix + matrix.T) / 2
    if lapack.dpotrf(matrix)[1]:  # no Cholesky factor, so look closer
        values = np.linalg.eigvalsh(matrix)
        if values[0] < -_SLOPPY * size:
            raise DrolValueError(
                f"`gamma` is not positive semidefinite: it has the eigenvalue {values[0]:.3g}, and "
                f"its largest is {values[-1]:.3g}. From a fit, use `gamma`, not `gamma_raw`."
            )
        if values[0] < -ROUNDING * size:
            matrix = project_psd(matrix)
    return matrix, names


def as_noise(noise_variance: Any, names: Names) -> Array:
    if noise_variance is None:
        raise DrolValueError("The squared-error loss needs `noise_variance`.")
    shared = not isinstance(noise_variance, Mapping) and np.ndim(noise_variance) == 0
    given = [noise_variance] * len(names) if shared else noise_variance
    noise = BySource.of(given, "`noise_variance`").aligned(names)[0]
    if noise.min() < 0:
        raise DrolValueError("`noise_variance` cannot be negative.")
    return noise


class Prior(ABC):
    """An uncertainty set: a convex set H of mixtures, always within the simplex.

    ``a & b`` intersects two sets, and ``q in prior`` tests membership. Every vector may be a
    sequence in the order of the sources, or a dict or Series by source name.

    Examples
    --------
    >>> import drol_stats as ds
    >>> prior = ds.Box(lower=0.1) & ds.Polytope([[1, -1, 0]], [0])  # and q1 ≤ q2
    >>> [0.2, 0.3, 0.5] in prior
    True
    >>> prior.vertices()
    array([[0.45, 0.45, 0.1 ],
           [0.1 , 0.8 , 0.1 ],
           [0.1 , 0.1 , 0.8 ]])
    """

    _depends_on_gamma = False

    @abstractmethod
    def _restrict(self, region: Region, names: Names, geometry: Geometry | None) -> Region:
        """Return the `region` with this set's constraints added, for the sources `names`.

        A new set needs only this method, and `Polytope` is the shortest example. A set that reads
        Γ from the `geometry` must also set `_depends_on_gamma`.
        """

    def _parts(self) -> tuple[Prior, ...]:
        return (self,)

    def __and__(self, other: Prior) -> Prior:
        if not isinstance(other, Prior):
            return NotImplemented
        return _Intersection(self._parts() + other._parts())

    def __contains__(self, weights: Any) -> bool:
        return self.contains(weights)

    def __repr__(self) -> str:
        given = [repr(value) for value in vars(self).values() if value is not None]
        return f"{type(self).__name__}({', '.join(given)})"

    def contains(self, weights: Any, gamma: Any = None) -> bool:
        """Whether `weights` lies in the set, to 1e-9. A `ModelBall` needs `gamma`."""
        vector = BySource.of(weights, "`weights`")
        matrix, names = (None, None) if gamma is None else as_gamma(gamma)
        size = vector.values.shape[1] if matrix is None else len(matrix)
        named = self._own_names()
        names = names or vector.names or (named if len(named) == size else tuple(range(size)))
        q = vector.aligned(names)[0]
        region = region_of(self, names, None if matrix is None else Geometry.of(matrix))
        return region.violation(q) <= THIN and (region.points is None or in_hull(region.points, q))

    def vertices(self, sources: Any = None) -> Any:
        """Return the vertices of a polyhedral set, one per row. More than 50,000 are refused.

        `sources` is the sources' number or names, and is needed unless the set's own vectors
        cover them all. With names, the result is a data frame.
        """
        if sources is None:
            names = self._own_names()
            if not names:
                raise DrolValueError(f"{self!r} fits any number of sources: pass `sources`.")
        elif isinstance(sources, Integral):
            names = tuple(range(options.whole_number(sources, "sources")))
        else:
            names = tuple(sources)
        try:
            corners = polyhedral_vertices(region_of(self, names, None)).copy()
        except CurvedRegionError:
            raise DrolValueError(f"{self!r} is curved, so it has no list of vertices.") from None
        if names == tuple(range(len(names))):
            return corners
        return pd.DataFrame(corners, columns=pd.Index(names, tupleize_cols=False))

    def diameter(self, sources: Any = None) -> float:
        """Return ρ_H, the largest Euclidean distance within a polyhedral set. See `vertices`."""
        corners = np.asarray(self.vertices(sources))
        corners = corners - corners.mean(axis=0)
        squares = np.sum(corners**2, axis=1)
        blocks = np.array_split(np.arange(len(corners)), 1 + len(corners) ** 2 // 2**20)
        largest = max(
            (squares[b, None] + squares - 2 * corners[b] @ corners.T).max() for b in blocks
        )
        return float(np.sqrt(max(largest, 0)))

    def _own_names(self) -> Names:
        vectors = [
            v for part in self._parts() for v in vars(part).values() if isinstance(v, BySource)
        ]
        named = tuple(dict.fromkeys(name for vector in vectors for name in vector.names or ()))
        return named or tuple(range(vectors[0].values.shape[1] if vectors else 0))

    def _store(self, **values: Any) -> None:
        vars(self).update({f"_{name}": value for name, value in values.items()})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("An uncertainty set cannot be changed; make a new one.")


class Simplex(Prior):
    r"""Every mixture: $q \ge 0$ and $\sum_l q_l = 1$. This is what ``prior=None`` means.

    Examples
    --------
    >>> import drol_stats as ds
    >>> round(ds.Simplex().diameter(4) ** 2, 9)
    2.0
    """

    def _restrict(self, region: Region, names: Names, geometry: Geometry | None) -> Region:
        return region


class Box(Prior):
    r"""The mixtures with $\text{lower}_l \le q_l \le \text{upper}_l$.

    Parameters
    ----------
    lower, upper : float or vector
        A dict may leave sources out, which leaves them unbounded.

    Examples
    --------
    >>> import drol_stats as ds
    >>> len(ds.Box(0.05, 0.5).vertices(4))
    12
    """

    _lower: float | BySource
    _upper: float | BySource

    def __init__(self, lower: Any = 0.0, upper: Any = 1.0) -> None:
        for name, bound in (("lower", lower), ("upper", upper)):
            shared = not isinstance(bound, Mapping) and not hasattr(bound, "__len__")
            read = options.number(bound, name) if shared else BySource.of(bound, f"`{name}` of Box")
            self._store(**{name: read})

    def _restrict(self, region: Region, names: Names, geometry: Geometry | None) -> Region:
        lower, upper = (
            bound.aligned(names, free)[0]
            if isinstance(bound, BySource)
            else np.full(len(names), bound)
            for bound, free in ((self._lower, 0.0), (self._upper, 1.0))
        )
        lower = lower.clip(0)
        if (lower > upper + THIN).any():
            name = names[int(np.argmax(lower - upper))]
            raise EmptyRegionError(
                f"`prior` is empty: `lower` exceeds `upper` for source {name!r}."
            )
        for bound, total in (("lower", max(lower.sum(), 1)), ("upper", min(upper.sum(), 1))):
            if abs(total - 1) > THIN:
                raise EmptyRegionError(
                    f"`prior` is empty: weights sum to 1, but `{bound}` sums to {total:.9g} over "
                    f"the {len(names)} sources."
                )
        eye = np.eye(len(names))
        for bound_values in (lower, upper):
            if abs(bound_values.sum() - 1) <= THIN:
                return region.where_equal(eye, bound_values / bound_values.sum())
        fixed = upper <= lower
        above, below = ~fixed & (lower > 0), ~fixed & (upper < 1)
        region = region.where_equal(eye[fixed], lower[fixed])
        return region.where_below(-eye[above], -lower[above]).where_below(eye[below], upper[below])


class Polytope(Prior):
    r"""The mixtures with $A q \le b$ and $A_{eq}\, q = b_{eq}$.

    Parameters
    ----------
    A, A_eq : matrix with a column per source, list of dicts, or None
        A dict may leave sources out, which gives them the coefficient 0.
    b, b_eq : vector or None
        The right-hand sides, with an entry for each row.

    Examples
    --------
    >>> import drol_stats as ds
    >>> {"north": 0.7, "south": 0.3} in ds.Polytope([{"north": 1, "south": -2}], [0])
    False
    """

    _a: BySource | None
    _b: list[float] | None
    _a_eq: BySource | None
    _b_eq: list[float] | None

    def __init__(self, A: Any = None, b: Any = None, A_eq: Any = None, b_eq: Any = None) -> None:
        for suffix, rows, bounds in (("", A, b), ("_eq", A_eq, b_eq)):
            if (rows is None) != (bounds is None):
                raise DrolValueError(f"Polytope needs `A{suffix}` and `b{suffix}` together.")
            if rows is not None and np.size(bounds):
                rows = BySource.of(rows, f"`A{suffix}` of Polytope", many=True)
                where = f"`b{suffix}` of Polytope"
                bounds = arrays.as_outcome(np.atleast_1d(bounds), where, len(rows.values)).tolist()
            elif rows is not None and np.size(rows):
                raise DrolValueError(f"`b{suffix}` of Polytope is empty, but `A{suffix}` is not.")
            else:
                rows = bounds = None
            self._store(**{f"a{suffix}": rows, f"b{suffix}": bounds})

    def __repr__(self) -> str:
        equalities = "" if self._a_eq is None else f", {self._a_eq}, {self._b_eq}"
        return f"Polytope({self._a}, {self._b}{equalities})"

    def _restrict(self, region: Region, names: Names, geometry: Geometry | None) -> Region:
        if self._a is not None:
            region = region.where_below(*_unit_rows(self._a.aligned(names, 0.0), self._b))
        if self._a_eq is not None:
            region = region.where_equal(*_unit_rows(self._a_eq.aligned(names, 0.0), self._b_eq))
        return region


class Hull(Prior):
    r"""The convex hull of some mixtures: $\{\sum_j \mu_j v_j : \mu \ge 0, \sum_j \mu_j = 1\}$.

    Parameters
    ----------
    points : matrix with a row per mixture, data frame, or list of dicts
        A dict may leave sources out, which gives them the weight 0.

    Examples
    --------
    >>> import drol_stats as ds
    >>> len(ds.Hull([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0]]).vertices())
    2
    """

    _points: BySource

    def __init__(self, points: Any) -> None:
        self._store(points=BySource.of(points, "A row of `points` of Hull", many=True).on_simplex())

    def _restrict(self, region: Region, names: Names, geometry: Geometry | None) -> Region:
        return replace(as_halfspaces(region), points=self._points.aligned(names, 0.0))


class _Round(Prior):
    _center: BySource
    _radius: float

    def __init__(self, center: Any, radius: float) -> None:
        self._store(
            center=BySource.of(center, f"`center` of {type(self).__name__}").on_simplex(),
            radius=options.number(radius, "radius", least=0),
        )

    def _within(self, region: Region, names: Names, factor: Array) -> Region:
        center = self._center.aligned(names)[0]
        ball = Ellipsoid(factor, center, self._radius)
        if ball.distance(np.eye(len(names))).max() <= self._radius:
            return region
        lengths = np.linalg.norm(factor, axis=1)
        radius = self._radius / lengths.max()
        if radius <= THIN:
            directions = factor / lengths[:, None]
            return region.where_equal(directions, directions @ center)
        return replace(
            region, balls=(*region.balls, Ellipsoid(factor / lengths.max(), center, radius))
        )


class Ball(_Round):
    r"""The mixtures with $\|q - \text{center}\|_2 \le \text{radius}$.

    Parameters
    ----------
    center : vector by source
        A mixture: its entries are not negative, and sum to 1.
    radius : float
        The largest Euclidean distance from it. At 0 the weights are fixed.

    Examples
    --------
    >>> import drol_stats as ds
    >>> [0.6, 0.4] in ds.Ball([0.5, 0.5], 0.1)
    False
    """

    def _restrict(self, region: Region, names: Names, geometry: Geometry | None) -> Region:
        return self._within(region, names, contrasts(len(names)))


class ModelBall(_Round):
    r"""The mixtures whose model is within `radius` of the centre's, on the target.

    $(q - c)^\top \Gamma (q - c) \le \text{radius}^2$. The radius is in the units of the outcome,
    and is the square root of ρ in the paper's Corollary 2.2.

    Parameters
    ----------
    center : vector by source
        The mixture $c$.
    radius : float
        The largest root mean square difference between the two models.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.ModelBall([0.5, 0.5], 0.1).contains([1, 0], gamma=[[1, 1], [1, 1]])
    True
    """

    _depends_on_gamma = True

    def _restrict(self, region: Region, names: Names, geometry: Geometry | None) -> Region:
        if geometry is None:
            raise DrolValueError("A ModelBall has no shape without `gamma`.")
        return self._within(region, names, geometry.factor)


@dataclass(frozen=True, eq=False, repr=False)
class _Intersection(Prior):
    parts: tuple[Prior, ...]

    def _parts(self) -> tuple[Prior, ...]:
        return self.parts

    def _restrict(self, region: Region, names: Names, geometry: Geometry | None) -> Region:
        for part in self.parts:
            region = part._restrict(region, names, geometry)
        return region

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))


def region_of(prior: Any, names: Names, geometry: Geometry | None) -> Region:
    """Return the uncertainty set `prior` as constraints on the weights of these sources."""
    if prior is None:
        return simplex(len(names))
    if not isinstance(prior, Prior):
        raise DrolTypeError(
            "`prior` must be None or an uncertainty set, such as a Box or a Ball, "
            f"not {type(prior).__name__}."
        )
    return prior._restrict(simplex(len(names)), names, geometry)


def depends_on_gamma(prior: Any) -> bool:
    return isinstance(prior, Prior) and any(p._depends_on_gamma for p in prior._parts())


def _unit_rows(rows: Array, bounds: Any) -> tuple[Array, Array]:
    sizes = np.linalg.norm(rows, axis=1)
    sizes[sizes == 0] = 1.0
    # On the simplex a unit row lies within ±1, so any bound beyond that means the same as ±2.
    return rows / sizes[:, None], np.clip(bounds, -2 * sizes, 2 * sizes) / sizes
