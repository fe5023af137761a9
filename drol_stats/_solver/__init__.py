"""Penalised regression on arrays: a `Problem` goes in, and certified coefficients come out.

A problem is standardised columns, a response, a family and a penalty. From the outside in:

- `paths` picks the few columns that may be non-zero, solves on those, and proves the rest zero.
- `newton` turns a loss that is not quadratic into a series of quadratics.
- `active_set` minimises a quadratic with an L1 penalty.
- `dependent_columns` chooses among solutions that are equally good.

Ridge works on the principal components, in `ridge`. Each module cites the source of its algorithm.
"""
