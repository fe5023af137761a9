"""Every study, in the order of the manual."""

from validation.ours import (
    assessment,
    calibration,
    coverage,
    coverage_random,
    coverage_weighted,
    every_estimator,
    overlap,
    prediction,
    real_data,
    verdict,
)
from validation.paper import (
    beijing,
    beijing_priors,
    correction,
    priors,
    rivals,
    shared_signal,
    unequal_noise,
)
from validation.rates import (
    correction_map,
    density_ratio,
    exponents,
    fixed_p,
    high_dimensions,
    log_p,
    prior_diameter,
    reward_gap,
    sharpness,
    signal_norm,
    squared_error,
    target_size,
)
from validation.study import Study

_MODULES = (
    fixed_p,
    squared_error,
    high_dimensions,
    log_p,
    density_ratio,
    exponents,
    sharpness,
    target_size,
    prior_diameter,
    signal_norm,
    correction_map,
    reward_gap,
    rivals,
    priors,
    correction,
    unequal_noise,
    shared_signal,
    beijing,
    beijing_priors,
    real_data,
    verdict,
    assessment,
    prediction,
    calibration,
    overlap,
    every_estimator,
    coverage_random,
    coverage_weighted,
    coverage,
)
STUDIES: dict[str, Study] = {module.STUDY.name: module.STUDY for module in _MODULES}
STUDIES[coverage.HARD.name] = coverage.HARD
