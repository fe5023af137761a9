"""The fitted robust model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import FrozenInstanceError
from typing import Any, Literal

import cloudpickle
import pandas as pd

from drol_stats._api import updating
from drol_stats._data import options
from drol_stats._data.outcomes import TwoLevels
from drol_stats._data.reading import Origin
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.pieces import SourceCorrection, SourceFit, levels_of_fits
from drol_stats._messages import Finding, public, report, texts_of
from drol_stats._report.findings import find_trouble
from drol_stats._report.plots.kinds import plot_fit
from drol_stats._report.summary import brief, call_of, summarise
from drol_stats._results import predictions, scores, tables
from drol_stats._results.balance import balance_table
from drol_stats._results.bound import Assessment, assess
from drol_stats._results.confint import confint, joint_test, tidy, vcov
from drol_stats._results.effects import effects
from drol_stats._results.fitted import Fitted
from drol_stats._results.meta import meta, tidy_by_source
from drol_stats._results.rendering import Summary
from drol_stats._results.tables import (
    coef,
    diagnostics,
    fitted,
    folds,
    glance,
    residuals,
    source_coef,
    square,
)
from drol_stats._types import Array, Correction, Loss, Matrix, Names, Table
from drol_stats._weights import closed_forms
from drol_stats._weights.sets import Prior, Simplex


class DrolFit:
    r"""A distributionally robust model, $\hat f = \sum_l \hat q_l \hat f_l$.

    `drol`, `drol_fit` and `aggregate` make one. It is immutable: each table that it returns is
    a copy. It pickles, but a pickle is not a stored format, and it holds your data:

    - every row's covariates, outcome, weight, cluster, fold, index label and predictions, in the
      sources and in the target;
    - with a benchmark or a ratio of your own, the other columns of your frames;
    - your learners and benchmark, and the functions and variables that the formula uses.

    A pickle cannot make an update that reads the data again, such as one with another formula or
    target. A fit from `aggregate` holds no source's covariates or outcomes.

    The arrays that you give `drol_fit` are not copied. If you change them afterwards, a result that
    needs them is refused.

    Attributes
    ----------
    loss, correction : str
        The options of the fit, as in `drol_fit`.
    prior : Prior
        The uncertainty set.
    warnings : tuple of str
        Trouble that puts the target's predictions in doubt. Each was raised as a `DrolWarning`.
    notes : tuple of str
        Remarks that do not. The summary prints them, and nothing is raised.

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(500, 2000)
    >>> fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    >>> float(fit.weights.sum().round(12)), fit.coef.shape, fit.predict().shape
    (1.0, (6,), (2000,))
    """

    loss: Loss
    prior: Prior
    correction: Correction
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _fit: Fitted
    _estimate: Estimate
    _origin: Origin
    _findings: list[Finding]

    def __init__(self, fit: Fitted) -> None:
        settings, findings = fit.estimate.settings, find_trouble(fit)
        warnings, notes = texts_of(findings)
        vars(self).update(
            loss=settings.loss,
            prior=settings.prior or Simplex(),
            correction=settings.correction,
            warnings=warnings,
            notes=notes,
            _fit=fit,
            _estimate=fit.estimate,
            _origin=fit.origin,
            _findings=findings,
        )

    @property
    def sources(self) -> Names:
        """The sources' names."""
        return self._estimate.nuisance.names

    @property
    def demean(self) -> bool:
        """Whether every source, and the target, has an intercept of its own."""
        return bool(self._estimate.settings.demean)

    @property
    def call(self) -> str:
        """The call, with the options that differ from their defaults."""
        return call_of(self._origin, self._estimate.settings)

    @property
    def formula(self) -> str | None:
        """The formula, if the fit came from `drol`."""
        design = self._origin.reader.design
        return None if design is None else design.formula.text

    @property
    def weights(self) -> pd.Series:
        """The estimated weights q̂, by source."""
        return tables.weights(self._estimate)

    @property
    def value(self) -> float:
        """The ideal model's estimated worst-case reward, mean squared error or regret.

        The ideal model is the robust model that unlimited data would give. For this fit's own
        out-of-sample reward, see `assess`.
        """
        return self._estimate.optimum.value

    @property
    def solution(self) -> closed_forms.Solution:
        """The weights with their optimality gap, worst-case mixture and flags."""
        return closed_forms.as_solution(
            self._estimate.optimum, self._estimate.problem.geometry, self.sources
        )

    @property
    def noise_variance(self) -> pd.Series:
        """σ̂², by source: the ratio-weighted mean of the squared out-of-fold residuals.

        The plug-in has no ratios, so its mean is unweighted, and NaN if it fitted no fold models.
        Under `demean` it is the moved model's mean variance on the target, times the source's
        Pearson dispersion unless the outcome is binary.
        """
        return tables.by_source(self._estimate, self._estimate.noise, "noise_variance")

    @property
    def gamma(self) -> pd.DataFrame:
        """The estimate Γ̂ for which the weights were solved. It is positive semidefinite."""
        return square(self._estimate, self._estimate.gamma)

    @property
    def gamma_raw(self) -> pd.DataFrame:
        """The estimate Γ̂ before its projection on the positive semidefinite matrices.

        That projection sets the negative eigenvalues to zero.
        """
        return square(self._estimate, self._estimate.raw_gamma)

    @property
    def gamma_plugin(self) -> pd.DataFrame:
        """The uncorrected Gram matrix of the source models on the target."""
        return square(self._estimate, self._estimate.nuisance.plugin)

    @property
    def source_coef(self) -> pd.DataFrame:
        """Coefficients of the models that are averaged, term by source. Linear learners only.

        In the binomial and Poisson families they are each source's own, on the scale of the link.
        """
        return source_coef(self._estimate, self._origin)

    @property
    def coef(self) -> pd.Series:
        """The robust model's coefficients, intercept first. Linear learners only."""
        return coef(self._estimate, self._origin)

    @property
    def fitted(self) -> pd.Series:
        """The robust model's predictions for the labelled rows, under their index.

        Rows that were left out are NaN. After `drol_fit` the index is the source, then the row.
        """
        return fitted(self._fit)

    @property
    def residuals(self) -> pd.Series:
        """The outcome minus `fitted`. Under `demean` they still hold each source's intercept."""
        return residuals(self._fit)

    @property
    def folds(self) -> dict[Hashable, Array | None]:
        """The fold labels, by source: shape (n,), or (repeats, n); None if there was no split."""
        return folds(self._estimate.nuisance)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A table of diagnostics, with a row per source.

        The columns are `rows`, `dropped` (for missing values or a weight of zero), `learner`,
        `penalty`, `nonzero`, `r2` (out of fold), `ratio`, `ess` (the effective sample size,
        (Σw)² / Σw²), `max_ratio` and `auc` (the chance that a target row ranks above a held-out
        source row: 0.5 if they look alike, 1 if they do not overlap, and NaN without a fitted
        ratio). With observation weights, `kish` is the effective size under those alone.
        """
        return diagnostics(self._estimate.nuisance, self._origin)

    @property
    def source_fits(self) -> dict[Hashable, SourceFit]:
        """Each source's models, as `fit_source` returns them."""
        return {fit.name: fit for fit in self._estimate.nuisance.fits}

    @property
    def source_corrections(self) -> dict[Hashable, SourceCorrection]:
        """Each source's correction and ratios, as `correct_source` returns them."""
        return {part.name: part for part in self._estimate.nuisance.corrections}

    @public
    def predict(
        self,
        x: Matrix | Table | None = None,
        interval: Literal["confidence", "prediction"] | None = None,
        level: float = 0.95,
        *,
        na_action: Literal["drop", "impute"] | None = None,
    ) -> Any:
        """Predict for new rows, or for the target's.

        Parameters
        ----------
        x : array or data frame, optional
            Rows in the form that the fit was given. A table's columns are matched by name. A
            Series is one row.
        interval : None, "confidence" or "prediction"
            "confidence" is for the robust model's value at each row of `x`, and needs a linear
            learner. "prediction" is for the outcome, whatever mixture of the sources it follows:
            the prediction ± the widest of the sources' conformal quantiles of its absolute errors.
            A count's error is measured in units of √(f̂ + φ f̂²), so its interval grows with its
            mean. Under `target_mean`, the errors leave out the sources' differences in mean.
        level : float
            The level of the interval.
        na_action : "drop" or "impute", optional
            Whether to fill the missing covariates of `x`, after `drol`. The default is the fit's.

        Returns
        -------
        Series, ndarray or DataFrame
            One value per row given, NaN where a covariate is missing. It is a Series with the
            rows' index after `drol`, or if `x` is a pandas object. With `interval`, it is a
            DataFrame of `fit`, `lower` and `upper`. A factor level that no source has follows the
            fit's `unseen`, with a warning that counts the rows. There is also a warning if most of
            a column was filled.
        """
        return predictions.predict(self._fit, x, interval, level, na_action)

    @public
    def assess(self, level: float = 0.95) -> Assessment:
        r"""Estimate this model's out-of-sample reward on the target, with a lower confidence bound.

        If the target's outcomes follow source $l$, the reward of $\hat u = \hat f - h$ is about

        $$\hat R_l = \operatorname{mean}_Q(2 \hat u \hat u_l - \hat u^2)
        - 2 \operatorname{mean}_l(\hat w \hat u\, (\hat f_l - y)),$$

        with every model out of fold. Unless `ratio` is your own or "none", $\hat w$ gains squares
        and products, by entropy balancing against the target. A warning names any source and column
        that stay so imbalanced that the bound could fail. The bound is
        $\min_{v \in H} \sum_l v_l (\hat R_l - t \cdot \mathrm{se}_l)$. It is for the reward
        whatever the fit's `loss`, and needs neither linearity nor sparsity. A plug-in fit first
        fits the fold models and ratios that it skipped.

        Parameters
        ----------
        level : float
            The bounds are one-sided.

        Returns
        -------
        Assessment
            With `by_source` (`reward`, `std_error`, `lower`), and `worst` and `lower` over the
            uncertainty set.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> assessment = ds.drol_fit(data.xs, data.ys, data.x_target).assess()
        >>> list(assessment.by_source), 0 < assessment.lower < assessment.worst
        (['reward', 'std_error', 'lower'], True)
        """
        assessment, findings = assess(self._fit, level)
        report(findings)
        return assessment

    def balance(self) -> pd.DataFrame:
        r"""Compare each source's columns with the target's, before and after reweighting.

        The weights are those of `assess` and of prediction intervals. With the target's mean $m_Q$,
        standard deviation $s_Q$ and distribution function $F_Q$, and the source's $m$, $s$ and $F$,

        $$\mathrm{smd} = (m_Q - m) / s_Q, \quad \mathrm{variance\ ratio} = s_Q^2 / s^2, \quad
        \mathrm{ks} = \max_x |F_Q(x) - F(x)|.$$

        Variances have the divisor $1 - \sum_i w_i^2$, for weights $w_i$ that sum to 1, as in R's
        cobalt. Sampling weights count both before and after. `fit.plot("balance")` draws the table.

        Returns
        -------
        DataFrame
            A row for each source and term, and for a factor's reference level if it has over two.
            The columns are `smd`, `variance_ratio` and `ks`, each as `_before` and `_after`. Where
            the target is constant, the source's standard deviation stands in for $s_Q$. A ratio
            that still divides by zero is infinite or NaN.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> table = ds.drol_fit(data.xs, data.ys, data.x_target).balance()
        >>> table.shape, bool(table["smd_after"].abs().max() < 0.05)
        ((15, 6), True)
        """
        return balance_table(self._fit)

    @public
    def confint(self, parm: Any = None, level: float = 0.95, joint: bool = False) -> pd.DataFrame:
        r"""Confidence intervals that allow for the weights being estimated.

        The weights $q^m$ are solved for many plausible draws of Γ. For the weights and the value,
        an interval is the draws' trimmed range, and holds the estimate. For coefficients it is

        $$\bigcup_m \left\{\tilde q^{m\top} \hat\theta \pm t \cdot \mathrm{se}^m\right\},$$

        where $\tilde q^m$ is $q^m$ after a Newton step towards the estimated weights, along the
        directions that Γ identifies. The draws that reach furthest are left out.

        Each source's $\hat\theta_l$ is from least squares or, with
        under 3 rows per column, from debiasing each combination as a whole. The fit's `seed` sets
        the draws. Intervals are for the population's robust model. A plug-in fit first fits the
        fold models and ratios that it skipped.

        Parameters
        ----------
        parm : None, term names, "weights", "value", or linear combinations
            None is every coefficient. A factor's name stands for all its columns.
            Combinations are a matrix with a row each and the
            intercept's column first, or a dict, Series or DataFrame by term name. Only
            "weights" and "value" are open to learners that are not linear.
        level : float
            The confidence level.
        joint : bool
            Make all the intervals that are returned hold at once.

        Returns
        -------
        DataFrame
            `lower` and `upper`. They are NaN for a combination that is not estimable in some
            source because of aliasing, or that a single row or cluster decides.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> fit = ds.drol_fit(data.xs, data.ys, data.x_target)
        >>> fit.confint().shape, fit.confint({"x0": 1, "x1": -1}).shape
        ((6, 2), (1, 2))
        """
        return confint(self._fit, parm, level, joint)

    @public
    def tidy(self, level: float = 0.95, *, by_source: bool = False) -> pd.DataFrame:
        r"""Return a row per term, with its estimate, interval, p-value and q-value.

        `estimate` is the model's own coefficient, which a penalty shrinks. `debiased` is free of
        that shrinkage. It is the midpoint of the interval of `confint`, whose ends are
        `debiased` ± t · `std_error`. `p_value` is the least α at which the interval of level
        1 − α excludes zero. `q_value` is Benjamini and Hochberg's adjustment of the slopes'
        p-values, which aims at a false discovery rate. A fit without intervals gets NaN, and a
        warning with the reason.

        With `by_source`, the table has each source's own coefficients, on the scale of the link. So
        their exponentials are odds ratios or rate ratios. A source with enough rows is refitted
        without a penalty, and has the standard errors HC2, or CR2 with clusters. Any other is
        debiased. To compare the sources, see `meta`.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> list(ds.drol_fit(data.xs, data.ys, data.x_target).tidy())
        ['estimate', 'std_error', 'lower', 'upper', 'p_value', 'debiased', 'q_value']
        """
        if options.flag(by_source, "by_source"):
            return tidy_by_source(self._fit, level)
        return tidy(self.coef, self._fit, level)

    @public
    def effects(
        self,
        terms: Any = None,
        *,
        marginal: bool = False,
        by_source: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        r"""Return the robust model's best linear projection on some terms, for any learner.

        For the terms $t(x)$ and the target's covariates $Q$, it is

        $$\theta = \operatorname{cov}_Q(t)^{-1}
        \operatorname{cov}_Q\left(t, \sum_l q_l f_l\right).$$

        For an outcome of 0 and 1, these are risk differences, and for counts with an exposure they
        are rate differences. Under `demean` they describe a target with the fit's mean. The
        estimate corrects the models by their reweighted residuals, with the weights and the
        warnings of `assess`. The intervals allow for $q$ being estimated.

        Parameters
        ----------
        terms : term names, optional
            The default is all of them. A factor's name stands for all its columns.
        marginal : bool
            Project on one term at a time, as a list of genes does. That needs few rows.
        by_source : bool
            Return the projection of each source's $f_l$, and not that of their mixture.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each column, or for each source and column. It has `estimate`, `std_error`,
            `lower`, `upper`, `p_value`, and Benjamini and Hochberg's `q_value`.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> events = {name: y > 0 for name, y in data.ys.items()}
        >>> fit = ds.drol_fit(data.xs, events, data.x_target, family="binomial")
        >>> fit.effects().shape, fit.effects("x0", by_source=True).shape
        ((5, 6), (3, 6))
        """
        by_source = options.flag(by_source, "by_source")
        return effects(self._fit, terms, marginal, level, by_source)

    @public
    def meta(
        self,
        terms: Any = None,
        *,
        of: Literal["coefficients", "effects", "marginal"] = "coefficients",
        at_least: int = 2,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        r"""Return a meta-analysis of the sources' own effects, with a row per term.

        Source $l$ gives $\hat\theta_l$, and $C$ is the covariance of those estimates. With the
        sources' shares of the rows $\bar q$,

        $$\mathrm{average} = \bar q^\top \hat\theta, \qquad
        \mathrm{std\_error}^2 = \bar q^\top C \, \bar q.$$

        It does not depend on the fit's loss, uncertainty set or weights. A source that cannot
        estimate a term is left out of that term.

        Parameters
        ----------
        terms : term names, optional
            The default is all but the intercept. A factor's name stands for all its columns. For
            coefficients they may also be linear combinations, as in `confint`.
        of : "coefficients", "effects" or "marginal"
            Coefficients are on the scale of the link. The other two are each source's joint or
            marginal `effects` on the target's covariates, and serve any learner.
        at_least : int
            In how many sources an effect must have one sign, for `replicated_q`.
        level : float
            The level of the intervals and of the `radius`.
        exponentiate : bool
            Give odds ratios or rate ratios. `std_error` and `tau` stay on the log scale.

        Returns
        -------
        DataFrame
            It has these columns:

            - `average`, with `std_error`, `lower`, `upper`, `p_value` and `q_value`;
            - `tau`, the standard deviation of the effect between the sources;
            - `heterogeneity_p`, Cochran's test that all the sources have one effect;
            - `new_lower` and `new_upper`, where a new source's effect should lie, given three;
            - `replicated_q`, the q-value for one sign in `at_least` sources;
            - `radius`, how far the target's mixture of the sources may lie from $\bar q$ before
              the effect could lose its sign. It is infinite if every source shows that sign, and
              NaN if the average does not;
            - `sources`, the number that were used.

        Examples
        --------
        >>> import drol_stats as ds
        >>> heart = ds.datasets.load_heart()
        >>> fit = ds.drol("y ~ age + oldpeak", heart, "source", family="binomial")
        >>> fit.meta(exponentiate=True).loc["oldpeak", ["average", "radius"]].round(1).tolist()
        [2.6, 0.5]
        """
        return meta(self._fit, terms, of, at_least, level, exponentiate)

    @public
    def score(self, data: Any, y: Any = None, *, sample_weight: Any = None) -> pd.DataFrame:
        r"""Score the predictions on labelled rows, from the fit's sources or from new ones.

        The reward is $\operatorname{mean}[(y - h)^2 - (y - \hat f)^2]$, for the benchmark $h$.
        Under `demean`, the model's intercept is first refitted in each source, on the scale of the
        link, and $y - h$ is centred. The other scores are of the predictions as they are, whose
        mean is a guess unless you gave `target_mean`. With an exposure, the reward is that of the
        rates. Rows that trained the fit flatter it.

        Parameters
        ----------
        data : data frame, array, or one for each source
            After `drol`, a frame with the outcome. If it has the `group` column, each source gets a
            row, and otherwise there is one row, "all". After `drol_fit`, the covariates.
        y : vector, or one for each source, optional
            The outcomes, after `drol_fit`.
        sample_weight : str, vector, or one for each source, optional
            The default is the fit's column of weights, if `data` has it.

        Returns
        -------
        DataFrame
            A row for each source, with `rows`, `reward`, `r2` and `rmse`. An outcome of 0 and 1
            also has `auc`, `brier`, `log_loss`, `calibration_intercept` and `calibration_slope`.
            The slope is that of a logistic regression of y on the predicted log odds. The intercept
            is from the same with a slope of 1. The Poisson family has the mean `deviance`.

        Examples
        --------
        >>> import drol_stats as ds
        >>> design = ds.datasets.dense_linear()
        >>> fit = ds.drol("y ~ .", design.sample(200, 1).frames()[0], "source")
        >>> list(fit.score(design.sample(200, 1, seed=1).frames()[0]))
        ['rows', 'reward', 'r2', 'rmse']
        """
        sources = scores.predicted(self._estimate, self._origin, data, y, sample_weight)
        return scores.score_table(self._estimate, sources)

    @public
    def vcov(self, terms: Any = None) -> pd.DataFrame:
        r"""Return the covariance of the debiased coefficients.

        It is $V_{jk} = \mathrm{se}_j \, \mathrm{se}_k \, \rho_{jk}$, with the standard errors of
        `tidy` and the correlations of the errors behind them. It allows for the weights being
        estimated. With few rows per column, a combination of coefficients is debiased as a whole,
        so pass it to `confint`, and do not build its interval from this matrix.

        Parameters
        ----------
        terms : term names or linear combinations, optional
            They are read as `confint` reads `parm`. The default is every coefficient.

        Returns
        -------
        DataFrame
            A term that has no interval has NaN.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> ds.drol_fit(data.xs, data.ys, data.x_target).vcov(["x0", "x1"]).shape
        (2, 2)
        """
        return vcov(self._fit, terms)

    @public
    def test(self, terms: Any) -> pd.Series:
        r"""Test that a group of the robust model's coefficients are all zero.

        The statistic is $\max_j |\hat\theta_j| / \mathrm{se}_j$. The least of the terms' p-values
        is compared with draws that have the correlations of `vcov`, so the group may have more
        terms than there are rows.

        Parameters
        ----------
        terms : term names, linear combinations or None
            They are read as `confint` reads `parm`, except that None stands for all the slopes.

        Returns
        -------
        Series
            `statistic`, `p_value`, and `n_terms`, which counts the terms that have an interval. A
            warning names any others.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.sparse_linear(p=300, s=3).sample(150, 500)
        >>> fit = ds.drol_fit(data.xs, data.ys, data.x_target)
        >>> bool(fit.test([f"x{j}" for j in range(200)]).p_value < 0.01)
        True
        """
        return joint_test(self._fit, terms)

    def glance(self) -> pd.DataFrame:
        r"""Return one row with the fit's options, `value` and sizes, to stack with other fits'.

        `effective_sources` is $1 / \sum_l \hat q_l^2$, and `least_ess` is the least of the
        sources' effective sample sizes.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> ds.drol_fit(data.xs, data.ys, data.x_target).glance()["n_rows"].item()
        1500
        """
        return glance(self._estimate, self._origin, len(self.warnings))

    @public
    def plot(self, kind: str = "weights", ax: Any = None, **settings: Any) -> Any:
        """Draw on Matplotlib axes, new ones by default, and return them.

        Of many sources, a plot names those that matter most to it.

        Parameters
        ----------
        kind : str
            "weights", "coefficients", "effects", "meta", "calibration", "overlap", "balance",
            "residuals", "path", "geometry" or "rewards".
        ax : Axes, optional
            Where to draw; a new figure by default.
        **settings
            `level` for the intervals of the weights, coefficients and rewards. For the
            coefficients, `terms`, and `standardize=False` for the columns' own units in place of
            their standard deviations. For the path, the arguments of `radius_path`. For the
            balance, `statistic` ("smd", "variance_ratio" or "ks") and one `source`. For the
            effects, `terms`, `marginal`, `level` and `standardize`. For the forest plot, "meta",
            the same with `of` in place of `marginal`, and `exponentiate`. For the calibration, the
            arguments of `score`, and the number of `bins`.
        """
        return plot_fit(self._fit, kind, ax, settings)

    @public
    def predict_sources(self, x: Matrix | Table | None = None) -> pd.DataFrame:
        """Predict as `predict` does, with a column for each of the models that are averaged."""
        return predictions.predict_sources(self._estimate, self._origin, x)

    @public
    def update(self, formula: str | None = None, **changes: Any) -> DrolFit:
        """Return a new fit with another formula, another target, or any other option of the fit.

        It equals a fresh fit with your other arguments as they were, or it is refused. Only what
        the change needs is fitted again. A new `loss`, `prior` or `correction` needs nothing,
        unless it changes the default of `demean` or asks a plug-in fit for what that skipped. Nor
        does a new `target_mean`, in a Gaussian fit or a plug-in. A new `learner` keeps the ratios;
        a new `ratio` or target keeps the models; a new `benchmark` keeps both. Those changes need
        the data, which a fit from `aggregate` lacks.

        A fit copies your estimators and benchmark model; to use one as it is now, pass it again. A
        `learner` or `ratio` function is taken to be the same until you do. Arrays that have changed
        are refused, as is a benchmark function that gives other values. A newly named column is
        read from your frame as it is now, unless you have reordered its rows. Going to
        `correction="none"` keeps the diagnostics and intervals.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for the same side of the old one: ``". ~ . + x"``.

        Examples
        --------
        >>> import drol_stats as ds
        >>> data = ds.datasets.dense_linear().sample(500, 2000)
        >>> ds.drol_fit(data.xs, data.ys, data.x_target).update(learner="ridge", demean=True).call
        'drol_fit(xs, ys, x_target, learner="ridge", demean=True)'
        """
        new = DrolFit(updating.updated(self._fit, formula, changes))
        report(finding for finding in new._findings if finding not in self._findings)
        return new

    def worst_case(self, weights: Any = None) -> closed_forms.WorstCase:
        """Return the worst case of any mixture of this fit's source models.

        It is taken under the fit's loss, over its uncertainty set.
        """
        given = self.weights if weights is None else weights
        noise = self._estimate.noise
        return closed_forms.worst_case(
            given, self.gamma, self.loss, self.prior, noise_variance=noise
        )

    def radius_path(
        self, radii: Any, center: Any = None, *, shape: str = "ball"
    ) -> closed_forms.RadiusPath:
        """Solve for the weights and value over uncertainty sets of growing radius.

        The arguments are those of `drol_stats.radius_path`. The fit's loss is used, and its own
        `prior` plays no part.
        """
        return closed_forms.along_radii(self._estimate.under, self.sources, radii, center, shape)

    @public
    def summary(self) -> Summary:
        """Summarise the call, warnings, method, sources, largest coefficients and notes."""
        return summarise(self._fit, self._findings)

    def __repr__(self) -> str:
        return brief(self._estimate, self._origin, self.warnings)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError("A fit cannot be changed; see `update`.")

    def __getstate__(self) -> bytes:
        # Plain pickle refuses the lambdas and modules that benchmarks and formulas often hold.
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __copy__(self) -> DrolFit:
        return self  # it is immutable, and a pickle would leave out what a new fit needs

    def __deepcopy__(self, memo: object) -> DrolFit:
        return self

    @property
    def _labels(self) -> TwoLevels | None:
        """The two labels of a binary outcome, by which other fits and scores code it."""
        return levels_of_fits(self._estimate.nuisance.fits)
