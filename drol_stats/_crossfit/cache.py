"""Results on one set of rows that later fits to those rows can use again."""

import hashlib
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, TypeVar

from drol_stats._crossfit.settings import Settings, Stage, agree
from drol_stats._errors import DrolError
from drol_stats._folds.plan import Plan

_Result = TypeVar("_Result")
Results = dict[Hashable, Any]


class Cache:
    """A cache with one dict of results for each stage and each value of that stage's options.

    A result that depends on the folds has `folds_key` in its key.
    """

    def __init__(self) -> None:
        self._entries: list[tuple[Stage, Settings, Results]] = []

    def results(self, stage: Stage, settings: Settings) -> Results:
        """Return the dict for this stage and these settings, which the caller may add to."""
        for own_stage, own_settings, results in self._entries:
            if own_stage is stage and agree(own_settings, settings, [stage]):
                return results
        self._entries.append((stage, settings, {}))
        return self._entries[-1][2]

    def computed(
        self, stage: Stage, settings: Settings, key: Hashable, compute: Callable[[], _Result]
    ) -> _Result:
        """Return the cached result, computing it if needed. A cached error is raised again."""
        results = self.results(stage, settings)
        if key not in results:
            try:
                results[key] = compute()
            except DrolError as error:
                results[key] = error
        if isinstance(results[key], DrolError):
            raise results[key]
        return results[key]

    def update(self, other: "Cache") -> None:
        """Add the other cache's results, such as those that a worker has sent back."""
        for stage, settings, results in other._entries:
            self.results(stage, settings).update(results)

    def forget(self, stages: Collection[Stage]) -> None:
        self._entries = [entry for entry in self._entries if entry[0] not in stages]


def folds_key(plans: Sequence[Plan]) -> bytes:
    """Return a hash of the fold labels, for use in a cache key."""
    digest = hashlib.sha256()
    for plan in plans:
        digest.update(str(plan.labels.shape).encode() + plan.labels.astype("i4").tobytes())
    return digest.digest()
