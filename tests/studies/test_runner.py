import re
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from validation import manual
from validation.catalogue import STUDIES
from validation.command import main
from validation.reporting import Results
from validation.runner import run_study
from validation.verdicts import control_claim, exceeds, slope_claim

ROOT = Path(__file__).parents[2]
STUDY = STUDIES["target-size"]


def test_a_killed_run_resumes_with_the_same_results(tmp_path):
    command = ["target-size", "--profile", "quick", "--rounds", "40", "--jobs", "1", "--output"]
    process = subprocess.Popen(
        [sys.executable, "-m", "validation", *command, tmp_path / "killed"], cwd=ROOT
    )
    while not any(log.stat().st_size for log in tmp_path.rglob("*.jsonl")):
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    (log,) = tmp_path.rglob("*.jsonl")
    kept = log.read_text().rpartition("\n")[0]
    assert kept.count("\n") < 79
    log.write_text(kept + '\n[39, {"shift": 0.5, "n_t')

    for folder in ("killed", "whole"):
        main([*command, str(tmp_path / folder)])
    resumed, whole = (path.read_text() for path in sorted(tmp_path.rglob("report.md")))
    assert resumed == whole
    assert log.read_text().startswith(kept)
    assert log.read_text().count("\n") == 80


def test_workers_do_not_change_the_records(tmp_path):
    serial, parallel = (
        run_study(STUDY, STUDY.quick_cells, 3, tmp_path / str(k), k) for k in (1, 2)
    )
    pd.testing.assert_frame_equal(serial, parallel)


def test_verdicts_can_go_either_way():
    inside, outside = (pd.DataFrame({"slope": [-0.5, s], "se": 0.01}) for s in (-0.45, -0.4))
    assert slope_claim("", inside, -0.5, 0.08).holds
    assert not slope_claim("", outside, -0.5, 0.08).holds
    assert not control_claim(outside, -0.5, 0.08).holds
    records = pd.DataFrame({"round": [0, 1, 2] * 2, "method": list("aaabbb")})
    assert exceeds("", records.assign(v=[2, 3, 4.1, 1, 2, 3]), "v", "a", "b").holds
    assert not exceeds("", records.assign(v=[5, 1, 3, 1, 2, 3]), "v", "a", "b").holds


@pytest.mark.parametrize(
    ("arguments", "message"), [(["fixed"], "no study"), (["beijing"], "--beijing PATH")]
)
def test_the_command_says_what_is_wrong(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err


def test_the_manuals_tables_are_those_of_the_stored_results():
    results = manual.stored()
    pages = [page.read_text(encoding="utf-8") for page in manual.DOCS.glob("*.md")]
    for text in pages:
        assert manual.with_tables(text, results) == text
    for name in results:
        assert re.search(f"<!-- [a-z]+:.* {name} ", "".join(pages)), name


def test_a_claim_that_misses_is_always_shown():
    results = manual.stored()
    text = "".join(page.read_text(encoding="utf-8") for page in manual.DOCS.glob("*.md")).lower()
    for name in results.keys() - {"speed"}:
        claims = results[name].claims
        for says in claims["claim"][claims["holds"].str.startswith("**")]:
            assert re.sub("^(Set aside|Tuning). ", "", says).lower() in text.replace("\\*", "*")


def test_a_figure_is_drawn_from_saved_results_alone(tmp_path):
    main(["target-size", "--profile", "quick", "--jobs", "1", "--output", str(tmp_path)])
    results = Results.load(tmp_path / "quick" / "target-size" / "results.json")
    (ax, *_) = STUDY.draw(results.points).axes
    labels = ax.get_legend_handles_labels()[1]
    assert "theory: slope -0.5" in labels
    assert any(f"slope {results.table['slope'][0]:.2f} ±" in label for label in labels)
    place = "<!-- claims: target-size -->\nstale\n<!-- end -->"
    assert results.claims["measured"][0] in manual.with_tables(place, {"target-size": results})
