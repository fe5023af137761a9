"""The fitted model's out-of-sample reward and errors, from rows that did not train it."""
