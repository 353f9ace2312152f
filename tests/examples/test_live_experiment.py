"""The daily job: each day is a process of its own, and the run is the same as in one."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import rbl

pytest.importorskip("pandas")
pytest.importorskip("matplotlib")

SCRIPT = Path(__file__).resolve().parents[2] / "examples" / "live_experiment.py"
DAYS = [
    "arm,visits,clicks\n007,0,0\nfree shipping,0,0\n",
    "\ufeffArm;Visits;Clicks\r\n007;3000;300\r\nfree\u00a0shipping;3000;420\r\n=gift;0;0\r\n",
    "arm,visits,clicks\n007,50,5\nfree shipping,2000,280\n=gift,1000,300\n=gift,1000,290\n",
]


@pytest.fixture(scope="module")
def job():
    return runpy.run_path(str(SCRIPT))


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / f"{day}.csv" for day in range(len(DAYS))]
    for path, text in zip(paths, DAYS, strict=True):
        path.write_bytes(text.encode())
    return paths


def test_each_day_is_a_process_and_is_counted_once(job, files, tmp_path):
    folder = tmp_path / "offers"
    job["daily_job"](folder, 0, job["read_counts"](files[0]))
    unbroken = rbl.load(folder / "run.rbl")
    for day in (1, 2):
        subprocess.run([sys.executable, SCRIPT, folder, str(day), files[day]], check=True)
        job["count_day"](unbroken, job["read_counts"](files[day]))
        batch = unbroken.ask()
    written = (folder / "shares.json").read_text()
    shares = dict(zip(batch.names, batch.probabilities, strict=True))
    assert json.loads(written) == {"day": 3, "shares": shares}
    assert shares == pytest.approx({"007": 0.01, "free shipping": 0.01, "=gift": 0.98})
    assert (folder / "chart.png").read_bytes().startswith(b"\x89PNG")

    (folder / "shares.json").unlink()
    job["daily_job"](folder, 2, job["read_counts"](files[2]))
    with pytest.raises(ValueError, match="day 3 has not been counted"):
        job["daily_job"](folder, 4, job["read_counts"](files[2]))
    assert (folder / "shares.json").read_text() == written
    assert rbl.load(folder / "run.rbl").summary().reports.tolist() == [3050, 5000, 2000]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs the columns"),
        ("arm,visits,clicks\n", "lists no arm"),
        *(
            (f"arm,visits,clicks\na,9,1\n{row}\n", "line 3 .* two whole numbers")
            for row in ("b,5,6", "b,5,000,37", "b,5.000,37", "b,-5,0", "b,5", ",5,1")
        ),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(job, tmp_path, text, message):
    (path := tmp_path / "counts.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        job["read_counts"](path)
