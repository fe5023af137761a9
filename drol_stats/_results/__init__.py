"""One file for each result that a fit's methods give."""
