"""The cross-validated Lasso against R's `cv.glmnet`, on columns that are alike."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import alike_columns
from validation.speed.measure import Measurement, duration, timed

_SCRIPT = Path(__file__).with_name("cv_glmnet.R")
_CLUSTERS = {"mice": "cage", "wheat": "line", "corn": "sample"}
_SIMULATED = {
    "60 × 600, correlation 0.95 between neighbours": (alike_columns.neighbours, 60, 600),
    "40 × 500, smooth spectra": (alike_columns.spectra, 40, 500),
    "200 × 2000, genotypes in linkage": (alike_columns.genotypes, 200, 2000),
}
_TEST_ROWS = 2000

_Case = tuple[str, np.ndarray, np.ndarray, int]
"""A name, x, y, and how many of the first rows are for training."""


def cross_validated_lasso(sources: Path | None = None) -> Iterator[Measurement]:
    if shutil.which("Rscript") is None:
        yield Measurement("`fit_lasso` against `cv.glmnet`", "skipped: it needs R with glmnet")
        return
    if sources is None:
        yield Measurement("Mice, wheat and corn", "skipped: they need --sources PATH")
    for name, x, y, count in (*(_real(sources) if sources else ()), *_simulated()):
        x_train, y_train = np.ascontiguousarray(x[:count]), y[:count]
        their_seconds, their_coef = _in_r(x_train, y_train)
        fit = partial(ds.fit_lasso, x_train, y_train, "cv", folds=np.arange(count) % 10)
        ((seconds, model),) = timed(fit)
        error = np.mean((y[count:] - model.predict(x[count:])) ** 2)
        their_error = np.mean((y[count:] - their_coef[0] - x[count:] @ their_coef[1:]) ** 2)
        ratio = seconds / their_seconds
        yield Measurement(
            name,
            f"{ratio:.2f} times R's time ({duration(seconds)} against "
            f"{duration(their_seconds)}), and {error / their_error:.3f} times its held-out error",
            "at most the same time, and 1.1 times the error",
            bool(ratio <= 1 and error <= 1.1 * their_error),
        )


def _real(folder: Path) -> Iterator[_Case]:
    """The first source of each, with a random quarter of its rows held out."""
    for name, cluster in _CLUSTERS.items():
        table = pd.read_csv(folder / f"{name}.csv.gz")
        rows = table[table["source"] == table["source"].min()].sample(frac=1, random_state=0)
        x = pd.get_dummies(rows.drop(columns=["source", "y", cluster]), drop_first=True)
        count = 3 * len(rows) // 4
        label = f"{name.capitalize()}, one source, {count} × {x.shape[1]}"
        yield label, x.to_numpy(float), rows["y"].to_numpy(), count


def _simulated() -> Iterator[_Case]:
    """Eight columns matter, and explain four fifths of the variance."""
    for name, (draw, count, width) in _SIMULATED.items():
        rng = np.random.default_rng(0)
        x = draw(rng, count + _TEST_ROWS, width)
        signal = x[:, rng.choice(width, 8, replace=False)] @ rng.normal(size=8)
        yield name, x, signal + signal.std() / 2 * rng.normal(size=len(x)), count


def _in_r(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The median seconds, and the intercept and slopes at `lambda.min`."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        data, result = Path(folder, "data"), Path(folder, "result")
        np.column_stack([y, x]).T.tofile(data)
        command = ["Rscript", str(_SCRIPT), str(data), str(len(y)), str(result)]
        subprocess.run(command, check=True, env=one_thread)
        seconds, *coef = np.fromfile(result)
    return float(seconds), np.array(coef)
