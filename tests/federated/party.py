"""One party of a federated fit, as its own process: python party.py STEP NAME PRIVATE SHARED"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from drol_stats import federated


def play(step, name, private, shared):
    rows = pd.read_csv(private / f"{name}.csv", float_precision="round_trip")
    x = rows.filter(like="x")

    def received(kind):
        return [federated.read_message(path) for path in sorted(shared.glob(f"*.{kind}.json"))]

    if step == "fit":
        message = federated.fit_source(x, rows["y"], name, cluster=rows["day"], seed=5)
        federated.write_message(message, shared / f"{name}.models.json")
    elif step == "correct":
        target = pd.read_csv(shared / "target.csv", float_precision="round_trip")
        message = federated.correct_source(
            x,
            rows["y"],
            name,
            received("models"),
            target,
            cluster=rows["day"],
            benchmark="mean",
            seed=5,
        )
        federated.write_message(message, shared / f"{name}.correction.json")
    else:
        fit = federated.aggregate(received("models"), received("correction"), x, benchmark="mean")
        others = fit.update(correction="calibrated"), fit.update(loss="squared_error")
        np.save(private / "weights.npy", [fit.weights, *(other.weights for other in others)])


if __name__ == "__main__":
    play(sys.argv[1], sys.argv[2], Path(sys.argv[3]), Path(sys.argv[4]))
