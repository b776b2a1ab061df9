"""A full disk, a worker that dies, and names that no file system would take."""

import os
import subprocess
import sys
from functools import partial

import pandas as pd
import pytest
from result_kinds import SAMPLE

import saeme_pymc as sae

JOB = partial(sae.baselines.direct, "y", SAMPLE, area="area")
RUN_UNDER_LIMITS = """
import gc, resource, sys
from pathlib import Path
from saeme_pymc.cli import main

def outputs():
    return {path: path.read_bytes() for path in Path("o").rglob("*") if path.is_file()}

assert main(["run", "spec.toml", "--out", "o", "--quiet"]) == 0
sizes = sorted(len(contents) for contents in outputs().values())
for most in [100, *(size - 200 for size in sizes[1:])]:
    before, most_ever = outputs(), resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most_ever))
    assert main(["run", "spec.toml", "--out", "o", "--quiet"]) == 1, most
    gc.collect()
    after = outputs()
    assert after.keys() == before.keys()
    assert all(after[path] == before[path] for path in after if path.suffix not in (".nc", ".json"))
    __import__("saeme_pymc").load("o/results/D.nc")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a limit on a file's size")
def test_a_full_disk_ends_with_a_message_and_leaves_the_earlier_outputs(tmp_path):
    pd.DataFrame({"area": list(range(300)) * 4, "y": range(1200)}).to_csv(tmp_path / "s.csv")
    spec = 'estimators.D = { estimator = "direct", outcome = "y", sample = "s.csv", area = "area" }'
    (tmp_path / "spec.toml").write_text(spec)
    command = [sys.executable, "-B", "-c", RUN_UNDER_LIMITS]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert done.stderr.count("There is no room to write") == 5


@pytest.mark.slow
def test_a_job_that_kills_its_worker_fails_alone_even_when_it_alone_is_left(tmp_path):
    jobs = {"first": JOB, "dies": partial(os._exit, 9), **{f"job {i}": JOB for i in range(5)}}
    for _ in range(2):
        done = sae.studies.batch(jobs, tmp_path, workers=2, progress=False)
        assert list(done.index[done["path"].isna()]) == ["dies"]
        assert "killed" in done["error"]["dies"]


def draw_or_die(rng, dies):
    if dies:
        os._exit(9)
    return sae.studies.Trial(None, SAMPLE.groupby("area").y.mean())


@pytest.mark.slow
def test_a_replicate_that_kills_its_worker_is_counted_as_failed():
    options = {"scenarios": {"dies": [False, True]}, "workers": 2, "progress": False}
    study = sae.studies.run(draw_or_die, {"d": lambda *_: JOB()}, replicates=1, seed=1, **options)
    assert study.table.set_index("dies")["failed"].to_dict() == {False: 0, True: 1}


def test_a_jobs_name_may_be_long_and_in_any_script(tmp_path):
    long = "Ханты-Мансийский автономный округ, доход на душу населения"
    names = [long, long + " 2", "กรุงเทพมหานคร" * 30, "../" * 200, "𠀀" * 99, "x" * 252, "Åre/1"]
    done = sae.studies.batch(dict.fromkeys(names, JOB), tmp_path, workers=1, progress=False)
    assert done["path"].nunique() == len(names) == len(list(tmp_path.glob("*.nc")))
    assert done["path"]["Åre/1"].name == "%C3%85re%2F1.nc"  # where a released batch left it
    again = sae.studies.batch(dict.fromkeys(names, JOB), tmp_path, workers=1, progress=False)
    assert again["path"].equals(done["path"])
