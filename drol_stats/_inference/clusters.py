"""One numbering for the clusters of all the sources and the target, which may share some."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from drol_stats._sampling import MOST_GROUPS, Sampling, linked_groups, stacked_sampling
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Clusters:
    """The sources' clusters come first. Those that only the target has follow."""

    parts: Sequence[Sampling]
    """The sources' samplings, and last the target's."""
    by_row: Sequence[Array]
    """The number of each row's cluster, for each of the `parts`."""

    @classmethod
    def of(cls, sources: Sequence[Sampling], target: Sampling, is_pooled: bool) -> "Clusters":
        """A pooled target is the sources' own rows."""
        codes = stacked_sampling(sources if is_pooled else [*sources, target]).codes
        *by_row, of_target = np.split(codes, np.cumsum([part.n_rows for part in sources]))
        return cls([*sources, target], [*by_row, codes if is_pooled else of_target])

    @cached_property
    def count(self) -> int:
        return 1 + max(int(codes.max()) for codes in self.by_row)

    @cached_property
    def numbers(self) -> list[Array]:
        """The numbers of each part's clusters, in the part's own order."""
        found = [np.zeros(part.count, dtype=int) for part in self.parts]
        for numbers, part, by_row in zip(found, self.parts, self.by_row, strict=True):
            numbers[part.codes] = by_row
        return found

    @cached_property
    def blocks(self) -> Array:
        """A number for each source. Sources that shared clusters link have the same one."""
        return linked_groups(self.parts[:-1])

    def placed(self, part: int, influence: Array) -> Array:
        """Give the influence of one part's clusters a row for every cluster. The target is −1."""
        whole = np.zeros((self.count, *influence.shape[1:]))
        whole[self.numbers[part]] = influence
        return whole

    def grouped(self, influence: Array) -> Array:
        """Sum the influence of all clusters within groups. The target's own groups come first."""
        return self._grouping @ influence

    @cached_property
    def _grouping(self) -> sparse.csr_array:
        of_target = self.parts[-1].groups
        group = of_target.max() + 1 + np.arange(self.count) % MOST_GROUPS
        group[self.numbers[-1]] = of_target
        return sparse.csr_array((np.ones(self.count), (group, np.arange(self.count))))
