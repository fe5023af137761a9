"""Report the missing values that were filled, and warn if dropping them cost many rows."""

from collections.abc import Iterator, Mapping

from drol_stats._data.origin import Origin
from drol_stats._errors import Finding, listing

_MANY = 0.2  # of the rows
_MOST_COLUMNS = 20


def check(origin: Origin) -> Iterator[Finding]:
    if origin.labelled is None:
        return
    parts = {"labelled": (origin.filled, len(origin.labelled.kept))}
    if not origin.pooled:
        parts["target"] = origin.placement.filled, len(origin.placement.kept)
    losses = [
        f"{filled.avoidable} of the {count} {name} rows"
        for name, (filled, count) in parts.items()
        if filled.avoidable > _MANY * count
    ]
    if losses:
        yield Finding(
            "rows-left-out",
            f"Missing covariates cost {' and '.join(losses)}, which were dropped. "
            'na_action="impute" keeps them, by filling in means and commonest levels.',
        )
    for name, (filled, _) in parts.items():
        if filled.cells:
            yield Finding(
                "filled", f"Cells filled in the {name} rows: {_counted(filled.cells)}.", False
            )
    by_column: dict[str, list[object]] = {}
    for source, column in origin.filled.lacking:
        by_column.setdefault(column, []).append(source)
    if by_column:
        texts = [f"source {listing(names)} lacks {column!r}" for column, names in by_column.items()]
        more = f"; and {len(texts) - 6} more columns" if len(texts) > 6 else ""
        yield Finding(
            "filled",
            f"Wholly missing: {'; '.join(texts[:6])}{more}. A linear or generalised linear model "
            "takes the other sources' slope for such a column.",
            False,
        )


def _counted(cells: Mapping[str, int]) -> str:
    ordered = sorted(cells, key=lambda name: -cells[name])
    shown, rest = ordered[:_MOST_COLUMNS], ordered[_MOST_COLUMNS:]
    text = ", ".join(f"{cells[name]} in {name}" for name in shown)
    if rest:
        text += f", and {sum(cells[name] for name in rest)} in {len(rest)} more columns"
    return text
