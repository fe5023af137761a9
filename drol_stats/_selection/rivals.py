"""The pooled models that the candidates are compared with.

Calibration undoes a learner's shrinkage, so a candidate can beat an over-shrunk pooled model even
on identical sources. That gain is not robustness. So the rivals are the best pooled models that a
user of the same kind of learner could fit.
"""

from collections.abc import Sequence
from dataclasses import replace

from drol_stats._crossfit.settings import Settings, each_of
from drol_stats._inputs.sources import Source
from drol_stats._learners.outcome import settle_learner
from drol_stats._learners.plugins import name_of
from drol_stats._selection.candidates import OF_FAMILY, Candidate, differing, sharing
from drol_stats._types import Learner

_AMPLE_ROWS_PER_COLUMN = 200  # an unpenalised fit's error is then within 0.5% of the least
_FEW_COLUMNS = 10  # shrinking so few gains least squares under a standard error
_LASSOS = ("lasso", "lasso_cv", "lasso_post", "elastic_net", "glmnet")


def has_ample_rows(sources: Sequence[Source]) -> bool:
    """Whether the pooled rows are so many that no penalty is worth tuning."""
    units = sum(source.x.units.effective_count for source in sources)
    return units >= _AMPLE_ROWS_PER_COLUMN * sources[0].x.rows.width


def pooled_rivals(
    candidates: Sequence[Candidate], common: Settings, sources: Sequence[Source]
) -> list[Candidate]:
    """Each learner that some candidate uses, and its peers, with the same unpenalised terms."""
    rivals: list[Candidate] = []
    for candidate in (group[0] for group in sharing(candidates, ("learner", "unpenalized"))):
        for own in each_of(candidate.settings.learner):
            for learner in (own, *_peers(own, sources)):
                unpenalized = candidate.settings.unpenalized
                settings = replace(common, learner=learner, unpenalized=unpenalized)
                if all(differing(settings, rival.settings, OF_FAMILY) for rival in rivals):
                    name = _free_name(f"pooled {name_of(learner)}", [*candidates, *rivals])
                    rivals.append(Candidate(name, settings, {}, pooled=True))
    return rivals


def _peers(learner: Learner, sources: Sequence[Source]) -> tuple[str, ...]:
    """The same kind of model with its penalty tuned, or taken off. A user's own has none."""
    if not isinstance(learner, str):
        return ()
    width, is_ample = sources[0].x.rows.width, has_ample_rows(sources)
    if learner.startswith("logistic"):
        if is_ample or (learner == "logistic" and width <= _FEW_COLUMNS):
            return ("logistic",)
        return ("logistic_cv", "logistic_post")
    fewest = min(source.x.units.effective_rows for source in sources)
    if settle_learner(learner, fewest / 2, width) in _LASSOS:  # the folds leave over half
        return ("ols",) if is_ample else ("lasso_cv", "lasso_post")
    return () if is_ample or width <= _FEW_COLUMNS else ("ridge",)


def _free_name(stem: str, others: Sequence[Candidate]) -> str:
    taken = {other.name for other in others}
    name, count = stem, 1
    while name in taken:
        count += 1
        name = f"{stem} ({count})"
    return name
