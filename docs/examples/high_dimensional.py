"""The README's first example: DRoL against pooling, with more columns than rows."""

import numpy as np

import drol_stats as ds

slopes = np.zeros((400, 3))  # a column for each source
slopes[:4] = [[1, 1, 1], [1, 1, 1], [1, 1, -1], [1, 1, -1]]
design, n = ds.datasets.LinearDesign.from_coef(slopes), [300, 300, 150]
labelled, target = design.sample(n, n_target=1000).frames()

cv = ds.cv_drol("y ~ .", labelled, "source", target)
truth = design.truth(demean=True, n=n)

print(f"""\
Three sources have 300, 300 and 150 rows, and 400 columns. Four columns affect the outcome,
but two of those effects are reversed in the third source. A new population may be like any
of the three, so we judge a model by the source in which it does worst.

The variance of the outcome that each model truly explains in its worst source:

    one model of the pooled rows   {truth.worst_reward(cv.pooled_fit):5.2f}
    a constant                      0.00
    DRoL                           {truth.worst_reward(cv.advised):5.2f}
    the best possible model        {truth.value:5.2f}

From the data alone, cross-validation concludes: {cv.verdict.partition(".")[0]}.""")
