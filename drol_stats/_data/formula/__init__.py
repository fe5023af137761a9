"""Parse R's formulas, expand their terms, evaluate their variables and build a design matrix."""
