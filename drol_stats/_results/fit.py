"""The fitted robust model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from drol_stats._crossfit.correcting import SourceCorrection
from drol_stats._crossfit.fitting import SourceFit, describe
from drol_stats._crossfit.gamma import CORRECTIONS, Estimate, estimate, require_solvable
from drol_stats._errors import DrolTypeError, DrolValueError, NotLinearError, listing, warn
from drol_stats._inference.sampling import Draws
from drol_stats._inputs import options
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.outcome import predict_each
from drol_stats._results import checks, intervals, plots, summary
from drol_stats._results.context import Context
from drol_stats._results.diagnostics import diagnostics
from drol_stats._types import Array, Names
from drol_stats._weights import closed_forms
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import LOSSES, Optimum, optimum
from drol_stats._weights.priors import Prior, Simplex, region_of


@dataclass(frozen=True, eq=False, repr=False)
class DrolFit:
    r"""A distributionally robust model, $\hat f = \sum_l \hat q_l \hat f_l$.

    `drol`, `drol_fit` and `aggregate` make one. It is immutable: each table that it returns is
    a copy. It pickles, but a pickle is not a stored format and may not open in another version.

    Attributes
    ----------
    loss, correction : str
    prior : Prior
    warnings : tuple of str
        The trouble that was found, as the summary shows it.

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(500, 2000)
    >>> fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    >>> float(fit.weights.sum().round(12)), fit.coef.shape, fit.predict().shape
    (1.0, (6,), (2000,))
    """

    loss: str
    prior: Prior
    correction: str
    warnings: tuple[str, ...]
    _context: Context
    _estimate: Estimate
    _solution: Optimum
    _draws: dict[float, Draws] = field(default_factory=dict)

    @property
    def sources(self) -> Names:
        """The sources' names."""
        return self._context.evidence.names

    @property
    def call(self) -> str:
        """The call, with the options that differ from their defaults."""
        return str(self._context.origin.call)

    @property
    def formula(self) -> str | None:
        """The formula, if the fit came from `drol`."""
        design = self._context.origin.reader.design
        return None if design is None else design.formula.text

    @property
    def weights(self) -> pd.Series:
        """q̂, by source."""
        return self._by_source(self._solution.weights, "weight")

    @property
    def value(self) -> float:
        """The estimated worst-case reward, mean squared error or regret."""
        return self._solution.value

    @property
    def solution(self) -> closed_forms.Solution:
        """The weights with their optimality gap, worst-case mixture and flags."""
        return closed_forms.as_solution(
            self._solution, Geometry.of(self._estimate.gamma), self.sources
        )

    @property
    def noise_variance(self) -> pd.Series:
        """σ̂², by source: the ratio-weighted mean of the squared out-of-fold residuals.

        The plug-in has no ratios, so its mean is unweighted, and NaN if it fitted no fold models.
        """
        return self._by_source(self._estimate.noise, "noise_variance")

    @property
    def gamma(self) -> pd.DataFrame:
        """Γ̂ as it was solved: positive semidefinite."""
        return self._square(self._estimate.gamma)

    @property
    def gamma_raw(self) -> pd.DataFrame:
        """Γ̂ before its negative eigenvalues were set to zero."""
        return self._square(self._estimate.raw)

    @property
    def gamma_plugin(self) -> pd.DataFrame:
        """The uncorrected Gram matrix of the source models on the target."""
        return self._square(self._context.evidence.plugin)

    @property
    def source_coef(self) -> pd.DataFrame:
        """Coefficients of the models that are averaged, term by source. Linear learners only."""
        fits = self._context.evidence.fits
        models = [fit.model for fit in fits if isinstance(fit.model, LinearModel)]
        if len(models) < len(fits):
            others = {fit.learner for fit in fits if not isinstance(fit.model, LinearModel)}
            raise NotLinearError(
                f"Coefficients need linear learners, and {listing(sorted(others))} is not one."
            )
        coef = np.column_stack([np.append(model.intercept, model.coef) for model in models])
        if self._estimate.mixing is not None:
            h = self._context.evidence.benchmark.linear(self._context.origin.reader.terms)
            if h is None:
                raise NotLinearError(
                    "Calibrated models contain the benchmark, so coefficients need a `benchmark` "
                    "that is a constant or a linear model of the same columns."
                )
            coef = h[:, None] + (coef - h[:, None]) @ self._estimate.mixing
        terms = self._context.origin.reader.term_index()
        return pd.DataFrame(coef, index=terms, columns=self._index())

    @property
    def coef(self) -> pd.Series:
        """The robust model's coefficients, intercept first. Linear learners only."""
        table = self.source_coef
        return pd.Series(table.to_numpy() @ self._solution.weights, table.index, name="coef")

    @property
    def folds(self) -> dict[Hashable, Array | None]:
        """The fold labels, by source: shape (n,), or (repeats, n); None if there was no split."""
        return {
            fit.name: None if fit.folds is None else np.array(_single(fit.folds))
            for fit in self._context.evidence.fits
        }

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A row per source.

        The columns are `rows`, `dropped` (for missing values), `learner`, `penalty`, `nonzero`,
        `r2` (out of fold), `ratio`, `ess` (the effective sample size, (Σw)² / Σw²), `max_ratio`
        and `auc` (the chance that a target row ranks above a held-out source row: 0.5 if they look
        alike, 1 if they do not overlap, and NaN without a fitted ratio).
        """
        return diagnostics(self._context).set_axis(self._index())

    @property
    def source_fits(self) -> dict[Hashable, SourceFit]:
        """Each source's models, as `fit_source` returns them."""
        return {fit.name: fit for fit in self._context.evidence.fits}

    @property
    def source_corrections(self) -> dict[Hashable, SourceCorrection]:
        """Each source's correction and ratios, as `correct_source` returns them."""
        return {part.name: part for part in self._context.evidence.corrections}

    def predict(self, x: Any = None, interval: str | None = None, level: float = 0.95) -> Any:
        """Predict for new rows, or for the target's.

        Parameters
        ----------
        x : array or data frame, optional
            Rows in the form that the fit was given. A table's columns are matched by name.
        interval : None or "confidence"
            Add an interval for the robust model's value at each row of `x`. Linear learners only.
        level : float

        Returns
        -------
        Series, ndarray or DataFrame
            One value per row given, NaN where a covariate is missing. It is a Series with the
            rows' index after `drol`, or if `x` is a pandas object. With `interval`, it is a
            DataFrame of `fit`, `lower` and `upper`.
        """
        if interval is not None:
            options.choice(interval, "interval", ("confidence",))
            if x is None:
                raise DrolValueError("A fit does not keep the target's rows: pass them as `x`.")
            rows, placement = self._context.origin.reader.read(x, "x")
            centre = self._run_models(rows) @ self._solution.weights
            return intervals.predict_interval(self, rows.rows, placement, level, centre)
        values, placement = self._source_predictions(x)
        return placement.spread(values @ self._solution.weights)

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        r"""Confidence intervals that allow for the weights being estimated.

        The weights $q^m$ are solved for many plausible draws of Γ. An interval is the hull, over
        the draws, of $\sum_l q^m_l \hat\theta_l \pm t \cdot \mathrm{se}(q^m)$, with
        $\hat\theta_l$ from least squares or the debiased Lasso. It is set by the fit's `seed`,
        and need not be centred on the estimate. It is for the population's robust model, with the
        benchmark and the prior held as the fit has them.

        Parameters
        ----------
        parm : None, term names, "weights", "value", or linear combinations
            None is every coefficient. Combinations are a matrix with a row each and the
            intercept's column first, or a dict, Series or DataFrame by term name. Only
            "weights" and "value" are open to learners that are not linear.
        level : float

        Returns
        -------
        DataFrame
            `lower` and `upper`; NaN for what some source cannot estimate, through aliasing.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> fit = ds.drol_fit(data.xs, data.ys, data.x_target)
        >>> fit.confint().shape, fit.confint({"x0": 1, "x1": -1}).shape
        ((6, 2), (1, 2))
        """
        return intervals.confint(self, parm, level)

    def plot(self, kind: str = "weights", ax: Any = None, **settings: Any) -> Any:
        """Draw on Matplotlib axes, new ones by default, and return them.

        Parameters
        ----------
        kind : "weights", "coefficients", "overlap", "path" or "geometry"
        ax : Axes, optional
        **settings
            `level` for the weights, `terms` for the coefficients, and the `radii`, `center` and
            `shape` of `radius_path` for the path.
        """
        return plots.plot(self, kind, ax, settings)

    def predict_sources(self, x: Any = None) -> pd.DataFrame:
        """Like `predict`, with a column for each of the models that are averaged."""
        values, placement = self._source_predictions(x)
        return placement.spread(values, self.sources)

    def update(self, **changes: Any) -> "DrolFit":
        """A new fit with another `loss`, `prior` or `correction`. No model is refitted.

        A plug-in fit has no corrections, and has noise variances only if it fitted fold models.
        Asking it for what it lacks is an error.
        """
        current = {"loss": self.loss, "prior": self.prior, "correction": self.correction}
        if others := [name for name in changes if name not in current]:
            raise DrolTypeError(
                f"`update` changes only `loss`, `prior` and `correction`. For {listing(others)}, "
                "fit again."
            )
        origin = self._context.origin
        origin = replace(origin, call=origin.call.with_options(**changes))
        context = replace(self._context, origin=origin)
        return solve_fit(context, **(current | changes), known=self.warnings)

    def worst_case(self, weights: Any = None) -> closed_forms.WorstCase:
        """The worst case of any mixture of this fit's source models, under its loss and prior."""
        given = self.weights if weights is None else weights
        noise = self._estimate.noise
        return closed_forms.worst_case(
            given, self.gamma, self.loss, self.prior, noise_variance=noise
        )

    def radius_path(
        self, radii: Any, center: Any = None, *, shape: str = "ball"
    ) -> closed_forms.RadiusPath:
        """The weights and value under this fit's loss for priors of growing radius.

        The arguments are those of `drol_stats.radius_path`. The fit's own prior plays no part.
        """
        return closed_forms.radius_path(
            self.gamma, radii, center, self.loss, shape=shape, noise_variance=self._estimate.noise
        )

    def summary(self) -> summary.Summary:
        """The call, the method, a row per source, the coefficients and any warnings."""
        return summary.summarise(self, self._context)

    def __repr__(self) -> str:
        return summary.brief(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle refuses the lambdas and modules that benchmarks and formulas often hold.
        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def _source_predictions(self, x: Any) -> tuple[Array, Any]:
        evidence, origin = self._context.evidence, self._context.origin
        if x is None:
            mixing = self._estimate.mixing
            values = evidence.h[:, None] + (evidence.u if mixing is None else evidence.u @ mixing)
            return values if origin.order is None else values[origin.order], origin.placement
        rows, placement = origin.reader.read(x, "x")
        return self._run_models(rows), placement

    def _run_models(self, x: Covariates) -> Array:
        fits = self._context.evidence.fits
        if not len(x.rows):
            return np.empty((0, len(fits)))
        values = predict_each([f.model for f in fits], x.rows, [describe(f.name) for f in fits])
        if self._estimate.mixing is None:
            return values
        h = self._context.evidence.benchmark.at(x, "`x`")[:, None]
        return h + (values - h) @ self._estimate.mixing

    def _index(self) -> pd.Index:
        return closed_forms.source_index(self.sources)

    def _by_source(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._index(), name=name, copy=True)

    def _square(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(matrix, index=self._index(), columns=self._index(), copy=True)


def solve_fit(
    context: Context, loss: Any, prior: Any, correction: Any, known: Sequence[str] = ()
) -> DrolFit:
    """Estimate Γ, find the weights, and warn of any trouble that is not already `known`."""
    options.choice(loss, "loss", LOSSES)
    estimated = estimate(context.evidence, options.choice(correction, "correction", CORRECTIONS))
    require_solvable(context.evidence, estimated, loss, prior)
    geometry = Geometry.of(estimated.gamma)
    region = region_of(prior, context.evidence.names, geometry)
    solution = optimum(loss, geometry, region, estimated.noise)
    solved = checks.Solved(loss, correction, estimated, region, solution)
    trouble = checks.find_trouble(context, solved)
    for message in trouble:
        if message not in known:
            warn(message)
    prior = Simplex() if prior is None else prior
    return DrolFit(loss, prior, correction, trouble, context, estimated, solution)


def _single(splits: Array) -> Array:
    return splits[0] if len(splits) == 1 else splits


def _unpickle(state: bytes) -> DrolFit:
    return DrolFit(**cloudpickle.loads(state))
