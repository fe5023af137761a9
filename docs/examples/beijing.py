"""Predict PM2.5 at one Beijing station from five others, in spring 2016.

Usage: python beijing.py FOLDER_OR_ZIP
"""

import argparse

import drol_stats as ds

WEATHER = "y ~ TEMP + PRES + DEWP + RAIN + WSPM + wind"
# Polynomials of the weather and their products, by wind, and the hour of the day.
SMOOTH = "(poly(TEMP, 3) + poly(PRES, 3) + poly(DEWP, 3) + poly(WSPM, 3))"
EXPANDED = f"y ~ {SMOOTH}^2 * wind + RAIN + C(hour)"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the folder or zip of UCI data set 501")
air = ds.datasets.load_beijing(parser.parse_args().path)

season = air.query("year == 2016 and season == 'spring'")
labelled = season.query("role == 'source'")
target = season.query("station == 'Gucheng'")

for formula, learner in ((WEATHER, "ols"), (EXPANDED, "lasso")):
    fit = ds.drol(
        formula,
        data=labelled,
        group="station",
        target=target.drop(columns=["y", "PM2.5"]),  # the fit never sees the target's labels
        learner=learner,
        cluster="date",
    )
    print(fit.summary())
    scored = target.assign(prediction=fit.predict()).dropna(subset=["y", "prediction"])
    reward = ds.reward(scored["y"], scored["prediction"])
    print(f"\nReward on {len(scored)} of Gucheng's {len(target)} held-out labels: {reward:.3f}\n")
