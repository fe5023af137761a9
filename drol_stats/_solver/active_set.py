"""Minimise θ'Hθ / 2 − b'θ + Σ bounds · |θ| exactly, whether H is singular or not.

This is the active-set method of Osborne, Presnell and Turlach (2000), A new approach to variable
selection in least squares problems. On a *face*, the coefficients that are non-zero and their
signs, the penalty is linear, so one linear solve finds the minimum. A coefficient that would change
its sign leaves the face, and one whose score exceeds its bound enters. Every move is downhill.
"""

import numpy as np
from scipy.linalg import blas, lapack

from drol_stats._messages import SolverError
from drol_stats._solver.dependent_columns import least_norm_solution, null_directions
from drol_stats._solver.subproblem import Gram
from drol_stats._types import Array

_TOLERANCE = 1e-10  # the error allowed in a score, as a share of the largest bound
_ROUNDING = 1e-15  # a score's rounding error, as a share of the sizes of its terms
_AT_BOUND = 100  # a zero coefficient this many tolerances from its bound may be in a tie
_SMALL_PIVOT = 1e-4  # as a share of the largest that is possible; then the face may be singular
_FEWEST_CANDIDATES = 16
_MOST_REFINEMENTS = 30
_MOST_MOVES = 200  # for each column


class ActiveSet:
    """The current point and its face, which carry over from one set of bounds to the next.

    The *score* is b − Hθ, and `score` is its value at `start`. `sizes` weigh the squares in the
    norm that settles a tie. A size of zero marks an unpenalised coefficient, as the first must be.

    For the columns in `_face`, the state holds their values, their signs (0 without a penalty),
    their rows of H, and the Cholesky factor `_root` of H on them. `_linear` is b.
    """

    def __init__(self, gram: Gram, score: Array, start: Array, sizes: Array) -> None:
        self._gram = gram
        self._sizes = sizes
        self._ridge: Array | None = None
        free = sizes == 0
        self._face = np.flatnonzero(free | (start != 0))
        self._values = start[self._face]
        self._signs = np.where(free, 0.0, np.sign(start))[self._face]
        self._rows = gram.rows(self._face)
        self._root = _factorise(self._rows[:, self._face], gram.scale)
        self.set_score(score)

    def set_score(self, score: Array) -> None:
        """Change b, so that this is the score at the current point."""
        self._score = score
        self._linear = score + self._values @ self._rows
        self._linear_size = abs(float(self._linear[blas.idamax(self._linear)]))

    def is_at(self, theta: Array) -> bool:
        on_face = theta[self._face]
        return np.count_nonzero(theta) == np.count_nonzero(on_face) and bool(
            (on_face == self._values).all()
        )

    def set_ridge(self, ridge: Array) -> None:
        """Add `ridge` to the diagonal of H, in place of any earlier ridge."""
        change = ridge if self._ridge is None else ridge - self._ridge
        self._ridge = ridge
        self._rows[np.arange(len(self._face)), self._face] += change[self._face]
        self._root = _factorise(self._rows[:, self._face], self._gram.scale)
        self._score = self._linear - self._values @ self._rows

    def minimum(self, bounds: Array) -> Array:
        """Return the solution under these bounds, or the one of least norm if there are many.

        If the limit on moves is reached, return the current point, which then fails the caller's
        check of the optimality conditions.
        """
        accuracy = _TOLERANCE * bounds[bounds.argmax()]
        refinements = 0
        for _ in range(_MOST_MOVES * len(bounds)):
            if not self._move(bounds):
                continue
            terms = self._linear_size + self._gram.scale * blas.dasum(self._values)
            tolerance = accuracy + _ROUNDING * terms
            excess = np.abs(self._score) - bounds
            excess[self._face] = -np.inf
            largest = excess[excess.argmax()]
            if largest > tolerance:
                self._enter(excess, tolerance)
                continue
            # The factor's ε leaves a little of each move undone, most where H is nearly singular.
            pull = self._pull(bounds)
            if abs(pull[blas.idamax(pull)]) <= tolerance or refinements == _MOST_REFINEMENTS:
                break
            refinements += 1
        theta = np.zeros(len(bounds))
        theta[self._face] = self._values
        margin = _AT_BOUND * tolerance
        if largest > -margin or self._may_be_singular():
            return self._least_norm(theta, np.flatnonzero(excess > -margin), margin)
        return theta

    def inverse_form(self, factors: Array) -> float:
        """Return g'H⁻¹g on the face, where g = factors · signs is the penalty's gradient over λ."""
        gradient = factors[self._face] * self._signs
        return float(gradient @ _solve_with(self._root, gradient))

    def _pull(self, bounds: Array) -> Array:
        """Return minus the gradient of the penalised objective on the face."""
        return self._score[self._face] - bounds[self._face] * self._signs

    def _move(self, bounds: Array) -> bool:
        """Move towards the minimum on the face, and return whether it was reached."""
        pull = self._pull(bounds)
        step = _solve_with(self._root, pull)
        target = self._values + step
        (crossing,) = (self._signs * target < 0).nonzero()
        if len(crossing):
            self._stop_at_zero(pull, step, crossing)
        else:
            self._values = target
        self._score = self._linear - self._values @ self._rows
        return not len(crossing)

    def _stop_at_zero(self, pull: Array, step: Array, crossing: Array) -> None:
        """Take the step as far as the first change of sign, and let that coefficient leave.

        If it is downhill to take the whole step and stop all that cross at zero, do that instead.
        """
        if len(crossing) > 1:
            clipped = step.copy()
            clipped[crossing] = -self._values[crossing]
            curve = self._root @ clipped
            # A step s on the face lowers the objective by s'pull − s'Hs / 2.
            if clipped @ pull > curve @ curve / 2:
                self._values = self._values + clipped
                self._leave(crossing)
                return
        lengths = -self._values[crossing] / step[crossing]
        nearest = lengths[lengths.argmin()]
        self._values = self._values + nearest * step
        self._leave(crossing[lengths == nearest])

    def _leave(self, positions: Array) -> None:
        staying = np.ones(len(self._face), dtype=bool)
        staying[positions] = False
        (kept,) = staying.nonzero()
        self._root = _without_columns(self._root, kept, positions)
        self._face = self._face[kept]
        self._values = self._values[kept]
        self._signs = self._signs[kept]
        self._rows = self._rows.take(kept, axis=0)

    def _enter(self, excess: Array, tolerance: float) -> None:
        """Add the columns whose scores exceed their bounds most, except those `_uncovered` drops.

        Neighbouring columns exceed their bounds together, and as a rule only one of them stays.
        """
        (entering,) = (excess > tolerance).nonzero()
        if len(entering) > 1:
            order = excess[entering].argsort()[::-1]
            entering = entering[order[: max(_FEWEST_CANDIDATES, len(self._face) // 2)]]
        signs = np.sign(self._score[entering])
        rows = self._rows_of(entering)
        above = border(self._root, rows.take(self._face, axis=1).T)
        remainder = rows.take(entering, axis=1) - above.T @ above
        if len(entering) > 1:
            chosen = _uncovered(excess[entering] * signs, remainder)
            entering, signs, rows = entering[chosen], signs[chosen], rows[chosen]
            above, remainder = above[:, chosen], remainder[chosen][:, chosen]
        self._root = with_columns(self._root, above, remainder, self._gram.scale)
        self._face = np.concatenate([self._face, entering])
        self._values = np.concatenate([self._values, np.zeros(len(entering))])
        self._signs = np.concatenate([self._signs, signs])
        self._rows = np.concatenate([self._rows, rows])

    def _least_norm(self, theta: Array, at_bound: Array, margin: float) -> Array:
        """Return the solution of least norm that uses only the face and the columns `at_bound`.

        Solutions count as tied if their scores agree to within `margin`.
        """
        pressing = np.concatenate([self._face, at_bound])
        signs = np.concatenate([self._signs, np.sign(self._score[at_bound])])
        longest_move = max(np.abs(theta[self._sizes > 0]).max(initial=0), 1e-100)
        null = null_directions(self._rows_of(pressing), pressing, margin / longest_move)
        return least_norm_solution(theta, pressing, signs, null, self._sizes)

    def _rows_of(self, which: Array) -> Array:
        rows = self._gram.rows(which)
        if self._ridge is not None:
            rows[np.arange(len(which)), which] += self._ridge[which]
        return rows

    def _may_be_singular(self) -> bool:
        squares = self._root.diagonal() ** 2
        return bool(squares[squares.argmin()] < _SMALL_PIVOT**2 * self._gram.scale)


def _uncovered(pulls: Array, hessian: Array) -> Array:
    """Return the candidates that would still violate their bounds if any earlier one entered.

    Entering j moves it by pull_j / H_jj, which takes H_ij · pull_j / H_jj from the pull on i.
    `covered[i, j]` says that this is all of that pull.
    """
    covered = hessian * (pulls / pulls[:, None]) >= hessian.diagonal()
    # Each covers itself, so it is chosen if it is the first to do so.
    first_to_cover = covered.argmax(axis=1)
    return (first_to_cover == np.arange(len(pulls))).nonzero()[0]


# The Cholesky factor of the Hessian on the non-zero coefficients, as they come and go.
#
# Columns are added by bordering and removed by a QR update (Golub and Van Loan, Matrix
# Computations, section 6.5), so a change costs O(k²) and not O(k³).
#
# The factor is that of H + εI, for an ε just above rounding, so it exists on dependent columns too.
# A step along a null direction is then very long, and ends where a coefficient reaches zero. Since
# the gradient is always that of H, ε changes the way to the solution and not the solution.

_EPSILONS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)  # as shares of the Hessian's scale, tried in turn
_QR_BLOCK = 8


def _solve_with(root: Array, right: Array) -> Array:
    """Return (R'R)⁻¹ · right, for the upper triangular factor R = `root`."""
    return blas.dtrsv(root, blas.dtrsv(root, right, trans=1), overwrite_x=1)


def border(root: Array, products: Array) -> Array:
    """Return R'⁻¹ · products, the block above the diagonal in the factor's new columns."""
    return lapack.dtrtrs(root, products, 0, 1)[0]


def _factorise(hessian: Array, scale: float) -> Array:
    """Return the upper triangular R with R'R = H + εI."""
    for epsilon in _EPSILONS:
        padded = hessian.copy()
        padded.ravel()[:: len(padded) + 1] += epsilon * scale
        root, failed = lapack.dpotrf(padded.T, overwrite_a=True)
        if not failed:
            return root
    raise SolverError("The columns' products are not finite. Centre and rescale extreme columns.")


def with_columns(root: Array, above: Array, remainder: Array, scale: float) -> Array:
    """Return the factor with new columns added.

    `above` is their `border`, and `remainder` is the Schur complement H_new − above'·above.
    """
    size = len(root)
    grown = np.zeros((size + len(remainder),) * 2, order="F")
    grown[:size, :size] = root
    grown[:size, size:] = above
    grown[size:, size:] = _factorise(remainder, scale)
    return grown


def _without_columns(root: Array, kept: Array, removed: Array) -> Array:
    """Return the factor without the columns `removed`.

    Dropping columns of R leaves a triangle and a few spare rows, which QR folds into it.
    """
    first = removed[0]  # the columns before it stay as they are
    shrunk = np.zeros((len(kept), len(kept)), order="F")
    shrunk[:first, :first] = root[:first, :first]
    if first < len(kept):
        later = root.T.take(kept[first:], axis=0)
        shrunk[:first, first:] = later[:, :first].T
        triangle, spare = later.take(kept[first:], axis=1).T, later.take(removed, axis=1).T
        block = min(_QR_BLOCK, len(triangle))
        shrunk[first:, first:] = lapack.dtpqrt(0, block, triangle, spare, True, True)[0]
    return shrunk
