"""The pooled models that the candidates are compared with.

Calibration undoes a learner's shrinkage, so a candidate can beat an over-shrunk pooled model even
on identical sources. That gain is not robustness. So the baselines are the best pooled models that
a user of the same kind of learner could fit.
"""

from collections.abc import Sequence
from dataclasses import replace

from drol_stats._crossfit.settings import NUISANCE_OPTIONS, Settings, each_of
from drol_stats._inputs.outcomes import as_family
from drol_stats._inputs.sources import Source
from drol_stats._learners.outcome import OutcomeLearner
from drol_stats._learners.plugins import name_of
from drol_stats._learners.unpenalised import unpenalised_name
from drol_stats._selection.candidates import Candidate, sharing

_AMPLE_ROWS_PER_COLUMN = 200  # an unpenalised fit's error is then within 0.5% of the least
_FEW_COLUMNS = 10  # shrinking so few gains least squares under a standard error


def has_ample_rows(sources: Sequence[Source]) -> bool:
    """Whether the pooled rows are so many that no penalty is worth tuning."""
    clusters = sum(source.x.sampling.without_exposure.effective_count for source in sources)
    return clusters >= _AMPLE_ROWS_PER_COLUMN * sources[0].x.rows.width


def pooled_baselines(
    candidates: Sequence[Candidate], common: Settings, sources: Sequence[Source]
) -> list[Candidate]:
    """Return a pooled baseline for each learner that a candidate uses, and for its `_peers`.

    Each has the family and the unpenalised terms of that candidate.
    """
    baselines: list[Candidate] = []
    for candidate in (
        group[0] for group in sharing(candidates, ("family", "learner", "unpenalized"))
    ):
        theirs = candidate.settings
        for own in each_of(theirs.learner):
            for learner in (
                own,
                *_peers(OutcomeLearner.of(own, as_family(theirs.family)), sources),
            ):
                settings = replace(
                    common,
                    learner=learner,
                    family=theirs.family,
                    unpenalized=theirs.unpenalized,
                    borrow="complete",
                    correction="none",
                    refit=True,
                )
                if not any(
                    settings.agrees_with(baseline.settings, NUISANCE_OPTIONS)
                    for baseline in baselines
                ):
                    name = _free_name(f"pooled {name_of(learner)}", [*candidates, *baselines])
                    baselines.append(Candidate(name, settings, {}, radius=0, pooled=True))
    return baselines


def _peers(learner: OutcomeLearner, sources: Sequence[Source]) -> tuple[str, ...]:
    """Name the learners of the same kind with the penalty tuned or removed.

    A user's own learner has none.
    """
    if not learner.is_built_in:
        return ()
    width, is_ample = sources[0].x.rows.width, has_ample_rows(sources)
    fewest = min(source.x.sampling.without_exposure.effective_rows for source in sources)
    learner = learner.if_ample(fewest / 2, width)  # the folds leave over half
    lassos = (unpenalised_name(learner.family),) if is_ample else ("lasso_cv", "lasso_post")
    ridge = () if is_ample or width <= _FEW_COLUMNS else ("ridge",)
    if learner.spec == "auto":  # it may become either kind
        return *lassos, *ridge
    return lassos if learner.properties.selects else ridge


def _free_name(stem: str, others: Sequence[Candidate]) -> str:
    taken = {other.name for other in others}
    name, count = stem, 1
    while name in taken:
        count += 1
        name = f"{stem} ({count})"
    return name
