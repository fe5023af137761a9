"""Penalised regression on arrays: a `Problem` goes in, and certified coefficients come out.

A problem is standardised columns, a response, a family and a penalty. From the outside in:

- `working_set` picks the few columns that may be non-zero, and proves the rest zero.
- `paths` and `scaled` solve on those columns, at given penalties or at the scaled Lasso's.
- `newton` turns a loss that is not quadratic into a series of quadratics.
- `active_set` minimises a quadratic with an L1 penalty, and `cholesky` keeps its Cholesky factor.
- `ties` chooses among solutions that are equally good.

Ridge works on the principal components, in `ridge`. Each module cites the source of its algorithm.
"""
