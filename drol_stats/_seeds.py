"""Seeds for the random steps of a fit, all derived from the user's one."""

import numpy as np

# Each kind of step has a stream, and some unrelated ones share a number.
# Released results depend on these numbers.
OUTCOME_FOLDS = 1
RATIO_FOLDS = 2
OVERLAP = 3
INTERVAL_DRAWS = 3
SIGN_FLIPS = 4
MERGED_CLUSTERS = 4
JOINT_DRAWS = 5
MULTIPLIERS = 5
TARGET_SAMPLE = 6
REPEATED_SPLITS = 7


def task_seed(seed: int, *path: int) -> int:
    """Return a seed for one step. It ignores the source, so the sources' order does not matter."""
    return int(np.random.SeedSequence([seed, *path]).generate_state(1)[0] >> 1)
