"""A daily job: count yesterday's clicks, and write tomorrow's traffic shares and a chart.

    python live_experiment.py FOLDER DAY COUNTS.csv

COUNTS.csv has the columns arm, visits and clicks. Day 0 starts the experiment, with a log from
before it or with zeros. To add an arm, list it on any day. FOLDER gets the saved run (run.rbl),
shares.json and chart.png. A day that is run twice is counted once.

It needs pandas and matplotlib.
"""

import argparse
import csv
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import rbl

COLUMNS = ("arm", "visits", "clicks")
HALF_LIFE = 60  # days
MIN_SHARE = 0.01
BATCH_SIZE = 10_000  # Only the shares are used, so this need not be the real traffic.


def read_counts(path):
    """Return each arm's visits and clicks, summed over its rows."""
    lines = path.read_text(encoding="utf-8-sig").splitlines() or [""]
    rows = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count), skipinitialspace=True)
    header = [name.strip().lower() for name in next(rows)]
    if not set(COLUMNS) <= set(header):
        raise ValueError(f"{path} needs the columns {', '.join(COLUMNS)} in its first line")
    records = []
    for row in filter(any, rows):
        cells = {name: " ".join(cell.split()) for name, cell in zip(header, row, strict=False)}
        arm, visits, clicks = (cells.get(name, "") for name in COLUMNS)
        whole = visits.isdecimal() and clicks.isdecimal() and not any(row[len(header) :])
        if not (arm and whole and int(clicks) <= int(visits)):
            raise ValueError(
                f"line {rows.line_num} of {path} needs an arm and two whole numbers, "
                f"with no more clicks than visits; it has {row}"
            )
        records.append((arm, int(visits), int(clicks)))
    if not records:
        raise ValueError(f"{path} lists no arm")
    return pd.DataFrame(records, columns=COLUMNS).groupby("arm", sort=False).sum()


def unrelated(names):
    """Give each arm a feature of its own."""
    return pd.DataFrame(np.eye(len(names)), index=names, columns=names)


def start(names):
    return rbl.RobustThompson(
        unrelated(names),
        horizon=None,
        bounds=(0, 1),
        half_life=HALF_LIFE,
        batch_effects=True,
        min_share=MIN_SHARE,
    )


def count_day(policy, counts):
    """Add any new arms, count the day's clicks, and close its batch."""
    known = policy.summary().names
    if new := [name for name in counts.index if name not in known]:
        print("new arms:", new)
        policy.add_arms(unrelated([*known, *new]).loc[new], new_features=len(new))
    # "37 clicks of 5,000" is two rows: the reward 1 with count 37, and 0 with count 4,963.
    policy.observe(counts.index, np.ones(len(counts)), counts=counts.clicks)
    policy.observe(counts.index, np.zeros(len(counts)), counts=counts.visits - counts.clicks)
    policy.close_batch()


def daily_job(folder, day, counts):
    state = folder / "run.rbl"
    policy = rbl.load(state) if state.exists() else start(counts.index)
    due = policy.ask(BATCH_SIZE).index
    if day > due:
        raise ValueError(f"day {due} has not been counted yet")
    if day < due:
        print(f"day {day} was counted before")
    else:
        count_day(policy, counts)
    batch = policy.ask(BATCH_SIZE)

    # The run is saved first. If the job dies after that, running it again writes the rest.
    folder.mkdir(exist_ok=True)
    policy.save(state)
    shares = dict(zip(batch.names, batch.probabilities.tolist(), strict=True))
    draft = folder / "shares.tmp"
    draft.write_text(json.dumps({"day": batch.index, "shares": shares}, indent=2))
    draft.replace(folder / "shares.json")  # A server never reads half a file.
    summary = policy.summary()
    summary.plot(folder / "chart.png")
    print(summary)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("day", type=int, help="counted from 0")
    parser.add_argument("counts", type=Path)
    chosen = parser.parse_args()
    try:
        daily_job(chosen.folder, chosen.day, read_counts(chosen.counts))
    except (OSError, ValueError, csv.Error) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
