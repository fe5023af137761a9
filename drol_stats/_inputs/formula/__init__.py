"""R's formulas: text to syntax, syntax to terms, variables to values, and terms to columns."""
