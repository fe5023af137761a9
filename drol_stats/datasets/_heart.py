"""Heart disease in four hospitals, which is bundled with the package."""

from importlib.resources import files

import pandas as pd


def load_heart() -> pd.DataFrame:
    """Load 920 patients of four hospitals, who were examined for heart disease.

    The data are from Janosi, Steinbrunn, Pfisterer and Detrano (1989), in the UCI Machine Learning
    Repository, <https://doi.org/10.24432/C52P4X>. Their licence is CC BY 4.0, and they ask that all
    four be named in any publication. One row's hospital is corrected, and zeros in `chol` and
    `trestbps` are marked as missing. Many cells are missing, and Switzerland has no `chol` at all.

    Returns
    -------
    DataFrame
        - `source`: the hospital.
        - `y`: 1 for heart disease, and 0 for none.
        - `age`, `sex`.
        - `cp`: the type of chest pain.
        - `trestbps`: the blood pressure at rest, in mm Hg.
        - `chol`: the serum cholesterol, in mg/dl.
        - `fbs`: whether the fasting blood sugar is over 120 mg/dl.
        - `restecg`: the electrocardiogram at rest.
        - `thalach`: the highest heart rate in an exercise test.
        - `exang`: whether the exercise brought on angina.
        - `oldpeak`, `slope`: the ST depression under exercise, and the slope of the ST segment.
        - `ca`: the number of major vessels coloured by fluoroscopy.
        - `thal`: the result of a thallium scan.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.datasets.load_heart().groupby("source").size().to_dict()
    {'Cleveland': 303, 'Hungary': 294, 'Switzerland': 123, 'VA Long Beach': 200}
    """
    with files("drol_stats.datasets").joinpath("data", "heart.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")
