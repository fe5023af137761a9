"""Random priors, each with a description that CVXPY and brute force can use."""

import itertools
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import drol_stats as ds

POLYHEDRAL = ["simplex", "box", "polytope", "flat", "hull", "box & hull"]
CURVED = ["ball", "model ball", "box & ball"]
INNER = ["inner ball", "inner model ball"]


@dataclass
class Described:
    prior: object
    center: np.ndarray
    rows: list = field(default_factory=list)  # (a, b) for a·q ≤ b
    equalities: list = field(default_factory=list)
    points: np.ndarray = None
    ball: tuple = None  # (factor, radius)

    def constraints(self, q):
        found = [q >= 0, cp.sum(q) == 1]
        found += [a @ q <= b for a, b in self.rows] + [a @ q == b for a, b in self.equalities]
        if self.points is not None:
            found.append(q == cp.Variable(len(self.points), nonneg=True) @ self.points)
        if self.ball is not None:
            found.append(cp.norm(self.ball[0] @ (q - self.center)) <= self.ball[1])
        return found

    def generators(self):
        """Points whose hull is the prior: every feasible solution of every basis."""
        size = len(self.center)
        points = np.eye(size) if self.points is None else self.points
        count = len(points)
        rows = [(-row, 0.0) for row in np.eye(count)] + [(points @ a, b) for a, b in self.rows]
        fixed = [(np.ones(count), 1.0)] + [(points @ a, b) for a, b in self.equalities]
        found = []
        for chosen in itertools.combinations(rows, count - len(fixed)):
            a, b = map(np.array, zip(*fixed, *chosen, strict=True))
            if abs(np.linalg.det(a)) > 1e-12:
                mixture = np.linalg.solve(a, b)
                if all(row @ mixture <= bound + 1e-10 for row, bound in rows):
                    found.append(mixture @ points)
        return np.array(found)


def random_gamma(rng, size, rank=None, decades=0.0):
    f = rng.normal(size=(rank or 3 * size, size)) + 0.5
    f *= np.logspace(0, -decades / 2, len(f))[:, None]
    return f.T @ f / len(f)


def random_prior(kind, rng, gamma):
    size = len(gamma)
    center = 0.5 / size + 0.5 * rng.dirichlet(np.ones(size))
    made = Described(ds.Simplex(), center)
    eye = np.eye(size)
    if "box" in kind:
        lower, upper = center - rng.uniform(0.02, 0.3, size), center + rng.uniform(0.02, 0.3, size)
        made.prior &= ds.Box(lower, upper)
        made.rows += [*zip(eye, upper, strict=True), *zip(-eye, -lower, strict=True)]
    if kind in ("polytope", "flat"):
        a = rng.normal(size=(3, size))
        b = a @ center + rng.uniform(0.05, 0.3, 3)
        made.prior &= ds.Polytope(a, b)
        made.rows += zip(a, b, strict=True)
    if kind == "flat":
        a = rng.normal(size=size)
        made.prior &= ds.Polytope(A_eq=[a], b_eq=[a @ center])
        made.equalities.append((a, a @ center))
    if "hull" in kind:
        made.points = np.vstack([center, rng.dirichlet(np.ones(size), 4)])
        made.prior &= ds.Hull(made.points)
    if "ball" in kind:
        radius = center.min() * 0.9 if "inner" in kind else rng.uniform(0.15, 0.5)
        factor = eye
        if "model" in kind:
            values, vectors = np.linalg.eigh(gamma)
            factor = np.sqrt(values.clip(0))[:, None] * vectors.T
            radius *= np.sqrt(max(values[0], 0) if "inner" in kind else values.mean())
        made.prior &= (ds.ModelBall if "model" in kind else ds.Ball)(center, radius)
        made.ball = factor, radius
    return made


def solve(loss, gamma, noise, prior):
    if loss == "squared_error":
        return ds.squared_error_weights(gamma, noise, prior)
    return {"reward": ds.reward_weights, "regret": ds.regret_weights}[loss](gamma, prior)


def by_cvxpy(loss, gamma, noise, described):
    """With SCS, which shares nothing with Clarabel."""
    q = cp.Variable(len(gamma))
    objective = cp.quad_form(q, cp.psd_wrap(gamma))
    if loss == "squared_error":
        objective -= q @ (np.diag(gamma) + noise)
    if loss == "regret":
        v = described.generators()
        objective += cp.max(np.sum(v @ gamma * v, axis=1) - 2 * v @ gamma @ q)
    problem = cp.Problem(cp.Minimize(objective), described.constraints(q))
    problem.solve(solver=cp.SCS, eps_abs=1e-11, eps_rel=1e-11, max_iters=500_000)
    return q.value, -problem.value if loss == "squared_error" else problem.value
