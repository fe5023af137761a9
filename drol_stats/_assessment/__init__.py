"""What the fitted model is worth, from rows that did not train it."""
