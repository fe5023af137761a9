import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds
from drol_stats.federated import read_message, write_message

HERE = Path(__file__).parent
VERSIONS = [1, 2, 3, 4, 5]
RENAMED = {"n_units": "n_clusters", "effective_units": "effective_clusters"}


def test_separate_processes_give_the_weights_of_drol_fit(tmp_path):
    data = ds.datasets.sparse_linear(p=60, s=3, shift=1.0, seed=4).sample([90, 100, 110], 200)
    labelled, target = data.frames()
    labelled["day"] = labelled.index // 2
    shared = tmp_path / "shared"
    shared.mkdir()
    target.to_csv(shared / "target.csv", index=False)
    for name, rows in [*labelled.groupby("source"), ("target", target)]:
        (tmp_path / name).mkdir()
        rows.to_csv(tmp_path / name / f"{name}.csv", index=False)
    for step, names in (("fit", data.xs), ("correct", data.xs), ("aggregate", ["target"])):
        parties = [
            subprocess.Popen(
                [sys.executable, HERE / "party.py", step, name, tmp_path / name, shared]
            )
            for name in names
        ]
        assert [party.wait(120) for party in parties] == [0] * len(names)
    days = {name: rows["day"] for name, rows in labelled.groupby("source")}
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, cluster=days, benchmark="mean", seed=5)
    expected = [fit, fit.update(correction="calibrated"), fit.update(loss="squared_error")]
    found = np.load(tmp_path / "target" / "weights.npy")
    assert np.count_nonzero(found[0]) > 1
    assert_allclose(found, [each.weights for each in expected], atol=1e-10, rtol=0)


@pytest.fixture
def post(tmp_path):
    def through_a_file(message):
        write_message(message, tmp_path / "message.json")
        return read_message(tmp_path / "message.json")

    return through_a_file


@pytest.fixture
def fits(data, post):
    return [post(ds.fit_source(data.xs[s], data.ys[s], s)) for s in data.xs]


def corrections(data, fits, **options):
    return [
        ds.correct_source(data.xs[s], data.ys[s], s, fits, data.x_target, **options)
        for s in data.xs
    ]


def test_the_plugin_takes_one_round(data, arrays, post):
    fits = [post(ds.fit_source(data.xs[s], data.ys[s], s, cross_fit=False)) for s in data.xs]
    expected = ds.drol_fit(*arrays, correction="none").weights
    assert_allclose(ds.aggregate(fits, None, data.x_target).weights, expected, atol=1e-10)


def test_no_shift_needs_no_target_at_the_sites(data, arrays, fits, post):
    parts = [
        post(ds.correct_source(data.xs[s], data.ys[s], s, fits, ratio="none")) for s in data.xs
    ]
    expected = ds.drol_fit(*arrays, ratio="none")
    fit = ds.aggregate(fits, parts, data.x_target)
    assert_allclose(fit.weights, expected.weights, atol=1e-10)
    pd.testing.assert_frame_equal(fit.diagnostics, expected.diagnostics)


def test_messages_do_not_grow_with_the_rows(tmp_path):
    def leaves(value):
        if isinstance(value, dict | list):
            return [
                leaf
                for v in (value.values() if isinstance(value, dict) else value)
                for leaf in leaves(v)
            ]
        return [value]

    sizes = []
    for n in (200, 2000):
        data = ds.datasets.dense_linear().sample(n, 300)
        fits = [ds.fit_source(data.xs[s], data.ys[s], s) for s in data.xs]
        sent = []
        for message in (fits[0], corrections(data, fits)[0]):
            write_message(message, tmp_path / "m.json")
            sent += leaves(json.loads((tmp_path / "m.json").read_text()))
        assert not set(sent) & {*data.xs["s1"].ravel(), *data.ys["s1"]}
        sizes.append(len(sent))
    assert sizes[0] == sizes[1] < 200


@pytest.mark.parametrize("version", [*VERSIONS, "4-demean"])
def test_stored_messages_still_open(version):
    """These files are what users have stored. Never rewrite them."""
    folder = HERE / f"version{version}"
    fits, parts = (
        [read_message(folder / f"{s}.{kind}.json") for s in "ab"]
        for kind in ("models", "correction")
    )
    expected = json.loads((folder / "expected.json").read_text())
    fit = ds.aggregate(fits, parts, pd.DataFrame(expected["target"]), **expected.get("options", {}))
    assert fit.sources == ("a", "b")
    assert_allclose(fit.gamma_raw, expected["gamma_raw"], rtol=1e-10)
    for result in {"coef", "source_coef"} & set(expected):
        assert_allclose(getattr(fit, result), expected[result], rtol=1e-10)
    if "predictions" in expected:
        assert_allclose(fit.predict(), expected["predictions"], rtol=1e-8)
    assert_allclose(fit.noise_variance, expected["noise_variance"], rtol=1e-10)
    assert_allclose(fit.update(correction="calibrated").weights, expected["calibrated"], rtol=1e-10)


def holds(new, old):
    if isinstance(old, dict):
        return all(holds(new[RENAMED.get(key, key)], old[key]) for key in old.keys() - {"version"})
    return (
        len(new) == len(old) and all(map(holds, new, old)) if isinstance(old, list) else new == old
    )


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("kind", ["models", "correction"])
def test_nothing_is_lost_on_the_way_through(kind, version, tmp_path):
    stored = HERE / f"version{version}" / f"a.{kind}.json"
    write_message(read_message(stored), tmp_path / "again.json")
    assert holds(json.loads((tmp_path / "again.json").read_text()), json.loads(stored.read_text()))
    assert repr(read_message(tmp_path / "again.json")) == repr(read_message(stored))


@pytest.mark.parametrize("demean", [False, True])
def test_messages_carry_the_new_options_the_warnings_and_the_intervals(demean, tmp_path):
    data = ds.datasets.sparse_linear(p=120, s=40, norm=1.3, shift=0).sample(200, 300)
    target, weights = data.x_target + 1, np.arange(200) % 8
    options = {"benchmark": "mean", "demean": demean}

    def sent(message):
        write_message(message, tmp_path / "message.json")
        return read_message(tmp_path / "message.json")

    own = {s: (data.xs[s], data.ys[s], s) for s in data.xs}
    fits = [sent(ds.fit_source(*own[s], sample_weight=weights, demean=demean)) for s in own]
    parts = [
        sent(ds.correct_source(*own[s], fits[::-1], target, sample_weight=weights, **options))
        for s in own
    ]
    found = ds.aggregate(fits, parts, target, **options)
    direct = ds.drol_fit(data.xs, data.ys, target, sample_weight=[weights] * 3, **options)
    pd.testing.assert_frame_equal(found.diagnostics, direct.diagnostics)
    assert_allclose(found.confint("value"), direct.confint("value"), atol=1e-7)
    assert found.warnings == direct.warnings
    assert "Poor overlap" in "".join(found.warnings)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("kind", ["models", "correction"])
def test_damaged_messages_are_refused_by_name(kind, version, tmp_path):
    text = (HERE / f"version{version}" / f"a.{kind}.json").read_text()
    content, path = json.loads(text), tmp_path / "site.json"

    def refused(text, message):
        path.write_text(text)
        with pytest.raises(ds.DrolError, match=f"site.json.* {message}"):
            read_message(path)

    for length in range(0, len(text) - 1, 37):
        refused(text[:length], "is truncated")
    refused(json.dumps(content | {"version": 6}), "version 6, which is newer")
    refused("[1, 2]", "not a drol-stats message")
    for key in set(content) - {"format"}:
        refused(json.dumps({k: v for k, v in content.items() if k != key}), f"'{key}' is missing")
        for junk in ([{}], float("nan")) if key != "source" else ([{}],):
            refused(json.dumps(content | {key: junk}), "is damaged")
    if kind == "models":
        content["model"]["intercept"] += 1e-9
        refused(json.dumps(content), "do not match its fingerprint")


def test_a_failed_write_leaves_the_old_file(fits, tmp_path, monkeypatch):
    folder = tmp_path / "out"
    folder.mkdir()
    write_message(fits[0], folder / "m.json")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="m.json"):
        write_message(fits[1], folder / "m.json")
    assert [read_message(path).name for path in folder.iterdir()] == ["s1"]


def test_pieces_that_do_not_belong_together_are_refused(data, fits):
    parts, x, y, target = corrections(data, fits), data.xs["s3"], data.ys["s3"], data.x_target
    other_models = [*fits[:2], ds.fit_source(x, y, "s3", seed=1)]
    for message, call in {
        "lacks the correction of source 's3'": lambda: ds.aggregate(fits, parts[:2], target),
        "lacks the models of source 's3'": lambda: ds.aggregate(fits[:2], parts, target),
        "'s1' was computed from other models .* 's3'": lambda: ds.aggregate(
            fits[:2], parts[:2], target
        ),
        "other models than those supplied: the models of 's3'": lambda: ds.aggregate(
            other_models, parts, target
        ),
        "holds source 's1' more than once": lambda: ds.aggregate([*fits, fits[0]], None, target),
        "columns of sources 's1' and 's3' differ": lambda: ds.aggregate(
            [fits[0], ds.fit_source(x[:, :2], y, "s3")], None, target
        ),
        "'s1' was computed for other target rows": lambda: ds.aggregate(fits, parts, target + 0.01),
        "'s1' was computed for another `benchmark`": lambda: ds.aggregate(
            fits, parts, target, benchmark=1
        ),
        "rows or folds of source 's3' are not": lambda: ds.correct_source(
            x, y, "s3", fits, target, seed=1
        ),
        "rows or folds of source 's3'": lambda: ds.correct_source(
            x[::-1], y[::-1], "s3", fits, target
        ),
        "`ratio` needs `x_target`": lambda: ds.correct_source(x, y, "s3", fits),
        "must be a list of the results of `fit_source`": lambda: ds.aggregate(parts, fits, target),
    }.items():
        with pytest.raises(ds.DrolError, match=message):
            call()


def test_columns_are_compared_by_name(data):
    x, y = pd.DataFrame(data.xs["s1"], columns=list("abcd")), data.ys["s1"]
    fits = [ds.fit_source(x, y, "one"), ds.fit_source(x.rename(columns={"d": "D"}), y, "two")]
    with pytest.raises(ValueError, match="'one' and 'two' differ: 'D', 'd' not in both"):
        ds.aggregate(fits, None, x)


def test_other_learners_go_by_other_means(data, arrays, tmp_path):
    tree = DecisionTreeRegressor(max_depth=3)
    fits = [
        ds.federated.shareable(ds.fit_source(data.xs[s], data.ys[s], s, learner=tree))
        for s in data.xs
    ]
    with pytest.raises(TypeError, match="linear models only"):
        write_message(fits[0], tmp_path / "m.json")
    parts = [ds.federated.shareable(part) for part in corrections(data, fits)]
    assert parts[0].ratios is None
    expected = ds.drol_fit(*arrays, learner=tree).weights
    assert_allclose(ds.aggregate(fits, parts, data.x_target).weights, expected, atol=1e-10)
