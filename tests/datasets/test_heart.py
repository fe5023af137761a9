"""The bundled heart disease data, against the counts that their source publishes."""

import drol_stats as ds


def test_the_hospitals_have_their_published_numbers_of_healthy_patients():
    healthy = ds.datasets.load_heart().query("y == 0").groupby("source").size()
    assert healthy.to_dict() == {
        "Cleveland": 164, "Hungary": 188, "Switzerland": 8, "VA Long Beach": 51,
    }  # fmt: skip


def test_impossible_zeros_are_missing():
    heart = ds.datasets.load_heart()
    assert (heart[["chol", "trestbps"]].min() > 0).all()
    assert heart.query("source == 'Switzerland'").chol.isna().all()
