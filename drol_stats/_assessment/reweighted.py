"""The held-out rows of all the sources, weighted towards the target, and the checks of that."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from drol_stats._assessment.checked_ratio import CheckedRatio, as_given, balanced
from drol_stats._assessment.columns import ComparedColumns
from drol_stats._assessment.common_mean import Additions, CommonMeanErrors
from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._assessment.imbalance import BalanceCheck, BeyondSupport, Imbalance
from drol_stats._assessment.mean_errors import MeanErrors
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._data.kept_rows import KeptRows
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Each part is computed when it is first needed, and is then kept."""

    nuisance: NuisanceEstimates
    sources: list[HeldOutSource]
    target: HeldOutTarget
    kept: KeptRows
    terms: Sequence[str]
    _imbalances: dict[int, list[Imbalance]] = field(default_factory=dict)

    @cached_property
    def ratios(self) -> list[list[CheckedRatio]]:
        """The weights, by source and then by split. A user's own ratio, or none, stays as it is."""
        scales = np.asarray(self.kept.column_scales)
        return [
            [
                balanced(source, self.target, self.columns, split, scales)
                if self.is_tilted(s)
                else as_given(source, split)
                for split in range(len(source.w))
            ]
            for s, source in enumerate(self.sources)
        ]

    def is_tilted(self, s: int) -> bool:
        correction = self.nuisance.corrections[s]
        return correction.built_in_ratio and correction.ratio != "none"

    def imbalances(self, s: int) -> list[Imbalance]:
        """Return the columns that source s's weights, in the first split, leave imbalanced."""
        if s not in self._imbalances:
            self._imbalances[s] = self._check.imbalances(self.sources[s], self.ratios[s][0])
        return self._imbalances[s]

    def beyond_support(self, s: int) -> list[BeyondSupport]:
        return list(self._check.beyond_support(self.sources[s]))

    def most_shifted(self, s: int) -> str:
        return self._check.most_shifted(self.sources[s], self._t_of_offset(self.sources[s]))

    def _t_of_offset(self, source: HeldOutSource) -> float:
        """Return Welch's t statistic for the mean offset, in the target against this source."""
        if source.x.offset is None or self.nuisance.offset is None:
            return 0.0
        sides = (self.target.sampling, self.nuisance.offset), (source.x.sampling, source.x.offset)
        there, here = (rows.mean(offset) for rows, offset in sides)
        variance = sum(rows.variance(offset) / rows.effective_count for rows, offset in sides)
        if np.isclose(there, here):
            return 0.0
        return float((there - here) / np.sqrt(variance)) if variance else np.inf

    def for_common_mean(self, s: int, terms: Array) -> Additions:
        """Return what the errors of `demean` add to an estimate of cov_Q(`terms`, f̃_s)."""
        if not self.nuisance.has_moved_slopes:
            return Additions()
        return self._common_mean.of_covariance(s, terms)

    @cached_property
    def _common_mean(self) -> CommonMeanErrors:
        return CommonMeanErrors.of(self.nuisance, self.sources, self.ratios, self.errors)

    @cached_property
    def columns(self) -> ComparedColumns:
        return ComparedColumns.of(self.sources, self.target, self.kept.target_sample)

    @cached_property
    def errors(self) -> MeanErrors:
        last = max(self.target.cluster_codes.max(), *(s.cluster_codes.max() for s in self.sources))
        return MeanErrors(self.target, self.columns, int(last) + 1)

    @cached_property
    def _check(self) -> BalanceCheck:
        return BalanceCheck(self.columns, self.terms)
