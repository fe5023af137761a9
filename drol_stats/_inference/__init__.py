"""Intervals: the covariance of Γ̂, draws of the weights, and debiased source coefficients."""
