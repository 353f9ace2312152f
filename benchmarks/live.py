"""Measure an experiment that lives for a year. It prints Markdown, in about two minutes.

python benchmarks/live.py [--write] [--sections added_arm drift ...] [--first-seed N]
"""

import argparse
import copy
import gc
import re
import tempfile
import tracemalloc
from pathlib import Path
from time import perf_counter

import numpy as np
from markdown_table import figure, table
from threadpoolctl import threadpool_limits

import rbl

PAGE = Path(__file__).resolve().parents[1] / "docs" / "live.md"
POLICIES = (rbl.RobustThompson, rbl.RobustElimination)
HEADINGS = [policy.__name__ for policy in POLICIES]
DAILY = 5000  # pulls
RATES = np.array([0.10, 0.12, 0.11])


def endless(policy, n_arms, seed, **options):
    return policy(np.eye(n_arms), None, rng=seed, **{"bounds": (0, 1)} | options)


def play_day(policy, rates, rng):
    """Answer one batch with counts of clicks, and return each arm's pulls."""
    batch = policy.ask(DAILY)
    clicks = rng.binomial(batch.counts, rates[batch.arms])
    values = np.repeat([1.0, 0.0], len(clicks))
    policy.tell(np.tile(batch.arms, 2), values, counts=np.r_[clicks, batch.counts - clicks])
    return np.bincount(batch.arms, batch.counts, len(rates))


def play(policy, rates_by_day, rng):
    """Return the regret of these days."""
    return sum(play_day(policy, rates, rng) @ (rates.max() - rates) for rates in rates_by_day)


def added_arm(first_seed):
    seeds, rates = range(first_seed, first_seed + 20), np.r_[RATES, 0.2]

    def shares(make, seed):
        policy, rng = endless(make, 3, seed), _stream(seed)
        play(policy, [RATES] * 30, rng)
        policy.add_arms([[0, 0, 0, 1]], new_features=1)
        return [play_day(policy, rates, rng)[3] / DAILY for _ in range(30)]

    least = [np.min([shares(make, seed) for seed in seeds], axis=0) for make in POLICIES]
    yield (
        f"Three arms have click rates 0.10, 0.12 and 0.11, and {DAILY:,} pulls a day. After day 30 "
        f"a fourth is added, with rate 0.2. Its least share of the traffic over {len(seeds)} runs:"
    )
    yield table(
        ["day", *HEADINGS],
        [[str(day), *(f"{each[day - 31]:.1%}" for each in least)] for day in (31, 32, 35, 60)],
    )


def drift(first_seed):
    seeds, days = range(first_seed, first_seed + 10), 120
    courses = {
        "the best arm falls to 0.10, and the worst rises to 0.12": [0.12, 0.10, 0.11],
        "the worst arm rises to 0.14": [0.14, 0.12, 0.11],
        "nothing changes": RATES,
    }

    def regret(make, later, half_life):
        rates = [RATES] * (days // 2) + [np.array(later)] * (days // 2)
        policies = (endless(make, 3, seed, half_life=half_life) for seed in seeds)
        return np.mean(list(map(play, policies, [rates] * len(seeds), map(_stream, seeds))))

    def cell(make, later):
        without, forgetting = (regret(make, later, half_life) for half_life in (None, 7))
        return f"{figure(forgetting, 3)} / {figure(without, 3)} = {figure(forgetting / without, 2)}"

    yield (
        f"The same three arms, for {days} days. Mean regret over {len(seeds)} runs with "
        "`half_life=7`, over that without it:"
    )
    yield table(
        [f"after day {days // 2}", *HEADINGS],
        [[label, *(cell(make, later) for make in POLICIES)] for label, later in courses.items()],
    )


def shared_shifts(first_seed):
    seeds, days = range(first_seed, first_seed + 60), 20

    def wrong(make, shifts, batch_effects):
        count = 0
        for seed in seeds:
            policy = endless(make, 3, seed, batch_effects=batch_effects)
            play(policy, RATES + shifts[:, None], _stream(seed))
            count += policy.best_arm != RATES.argmax()
        return f"{count / len(seeds):.0%}"

    courses = {
        f"every rate rises by 0.10 after day {day}": 0.1 * (np.arange(days) >= day)
        for day in (2, days // 2)
    }
    yield f"The same three arms, for {days} days. Wrong winners, in {len(seeds)} runs:"
    yield table(
        ["shift", "`batch_effects`", *HEADINGS],
        [
            [label, str(effects), *(wrong(make, shifts, effects) for make in POLICIES)]
            for label, shifts in courses.items()
            for effects in (False, True)
        ],
        labels=2,
    )


def storage(first_seed):
    n_arms, batches, size = 50, 100, 100_000

    def rows(make):
        rng = _stream(first_seed)
        means, (sums, counts) = rng.uniform(0, 1, n_arms), np.zeros((2, n_arms))
        tracemalloc.start()  # It sees all that a policy holds: kernels keep nothing between calls.
        policy = make(np.eye(n_arms), None, noise_scale=1, rng=first_seed)
        for batch in range(1, batches + 1):
            arms = rng.integers(n_arms, size=size)
            reports = rng.normal(means[arms])
            policy.ask(size)
            policy.observe(arms, reports)
            policy.close_batch()
            sums, counts = sums + np.bincount(arms, reports), counts + np.bincount(arms)
            del arms, reports
            if batch in (1, batches // 10, batches):
                error = np.abs(policy.summary().estimate - sums / counts) * np.sqrt(counts)
                gc.collect()
                sizes = np.array([tracemalloc.get_traced_memory()[0], _on_disk(policy)]) / 1e6
                cells = (figure(megabytes, 2) for megabytes in sizes)
                yield [make.__name__, f"{batch * size:,}", *cells, f"{error.max():.2f}"]
        tracemalloc.stop()

    yield (
        f"Gaussian reports, spread evenly over {n_arms} arms in batches of {size:,}. The last "
        "column is the largest distance of an estimate from the exact mean of its arm's reports, "
        "in standard errors:"
    )
    headings = ["policy", "reports", "memory, MB", "file, MB", "distance"]
    yield table(headings, [row for make in POLICIES for row in rows(make)])


def cost(first_seed):
    days, window, early_day = 3650, 100, 400

    def gaussian_day(policy, rates, rng):
        arms = policy.ask(DAILY).assignments(rng)
        policy.tell(arms, rng.normal(rates[arms], 0.3))

    def day_of_means(policy, rates, rng):
        batch = policy.ask(rng.integers(DAILY // 2, 2 * DAILY))
        policy.tell(batch.arms, rng.binomial(batch.counts, rates[batch.arms]) / batch.counts)

    kinds = {
        "counts of clicks": (play_day, {}),
        "Gaussian reports": (gaussian_day, {"bounds": None, "noise_scale": 0.3}),
        "each arm's mean, in unequal batches": (day_of_means, {"clients": "per_arm"}),
        "clicks, `half_life=30`, `batch_effects`": (
            play_day,
            {"half_life": 30, "batch_effects": True},
        ),
    }

    def row(make, label):
        (one_day, options), rng = kinds[label], _stream(first_seed)
        policy = endless(make, 3, first_seed, **options)
        for day in range(1, days + 1):
            one_day(policy, RATES, rng)
            if day == early_day:
                young = copy.deepcopy(policy)
        sizes = [_on_disk(each) / 1e3 for each in (young, policy)]
        times = np.zeros((window, 2))
        for day, place in np.ndindex(times.shape):  # in turn, so that both meet the same load
            start = perf_counter()
            one_day((young, policy)[place], RATES, rng)
            times[day, place] = 1e3 * (perf_counter() - start)
        pairs = (", ".join(figure(x, 2) for x in pair) for pair in (np.median(times, 0), sizes))
        return [make.__name__, label, *pairs]

    yield (
        f"The three arms after {early_day} days, and after {days:,}. A day's time is the median of "
        f"the next {window}, and includes drawing its rewards:"
    )
    headings = ["policy", "reports", "a day, ms", "file, kB"]
    yield table(headings, [row(make, label) for make in POLICIES for label in kinds], labels=2)


def _stream(seed):
    """The visitors' randomness, apart from the policy's."""
    return np.random.default_rng([seed, 1])


def _on_disk(policy):
    with tempfile.TemporaryDirectory() as folder:
        policy.save(path := Path(folder) / "run.rbl")
        return path.stat().st_size


SECTIONS = {each.__name__: each for each in (added_arm, drift, shared_shifts, storage, cost)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--write", action="store_true", help="rewrite the tables of docs/live.md")
    chosen = parser.parse_args()
    for name in chosen.sections:
        with threadpool_limits(1):
            text = "\n\n".join(SECTIONS[name](chosen.first_seed))
        print(text, end="\n\n", flush=True)
        if chosen.write:
            before, _, after = re.split(f"<!-- /?{name} -->", PAGE.read_text())
            PAGE.write_text(f"{before}<!-- {name} -->\n{text}\n<!-- /{name} -->{after}")


if __name__ == "__main__":
    main()
