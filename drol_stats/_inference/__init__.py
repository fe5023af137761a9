"""Standard errors, draws of the weights, and the intervals that follow from them."""
