"""The plots. Matplotlib is imported only when a plot is drawn."""
