"""The regret study: rbl's policies beside plain Thompson samplers. It prints Markdown.

To try a few settings on other seeds:
python benchmarks/regret.py --sections honest stealth --match "price|d=2" --first-seed 0 --seeds 10
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import regret_plots as plots
from markdown_table import table
from regret_instances import DATA, needs_data
from regret_results import Results
from regret_settings import (
    ATTACKS,
    CERTIFIED,
    HAS_PEER,
    INDEPENDENT,
    LEAST_SQUARES,
    NO_FILTER,
    NO_LABELS,
    PAPER,
    PEERS,
    PLAIN,
    ROBUST,
    SAMPLED,
    UNIFORM,
    Setting,
)
from regret_tables import by_setting, honest_table, ratio, regret_table, with_interval
from threadpoolctl import threadpool_limits

from rbl.simulation import Crowd

SEEDS = range(1000, 1030)
WORKERS = min(8, multiprocessing.cpu_count())
CONTENDERS = (*ROBUST, *PEERS)
CLIENTS = {"per_reward": "a report per reward (M1)", "per_arm": "a report per arm (M2)"}


def report(folder):
    """Run the study, write its pictures into `folder`, and return its tables as Markdown."""
    return "\n\n".join(parts(SECTIONS, Setting(), SEEDS, Path(folder))) + "\n"


def parts(sections, base, seeds, folder, match="", workers=WORKERS):
    """Yield the study's paragraphs, tables and, given a `folder`, pictures."""
    yield from preamble(base, seeds)
    with spread_over(workers, len(seeds)) as spread:
        results = Results(seeds, spread, match)
        for name in sections:
            yield from filter(None, SECTIONS[name](results, base, folder))


@contextmanager
def spread_over(workers, runs):
    if workers == 1:
        with threadpool_limits(1):
            yield map
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, _use_one_thread) as pool:
        yield partial(pool.map, chunksize=max(1, runs // (5 * workers)))


def _use_one_thread():
    threadpool_limits(1)


def preamble(base, seeds):
    yield (
        f"Unless a table says otherwise: {base.n_arms} random unit arms, d={base.dimension}, "
        f"Gaussian noise {base.noise}, T={base.horizon:,}, {base.batches} batches and no privacy. "
        f"`contamination={base.contamination}` is both the policies' bound and the attack's rate. "
        f"Regrets are means over {len(seeds)} runs (seeds {seeds[0]} to {seeds[-1]}), ± the "
        "half-width of a 95% interval. Ratios and exponents have 95% bootstrap intervals."
    )
    if not HAS_PEER:
        yield "bayesianbandits is not installed, so the baselines that need it are skipped."


def noise_levels(base):
    return {
        "noise 0.3": base,
        "noise 1": replace(base, noise=1.0),
        "noise 0.3, Laplace at epsilon 2": replace(base, epsilon=2),
    }


def shapes(base):
    return {
        "10 arms, d=2": replace(base, n_arms=10, dimension=2),
        "200 arms, d=12": replace(base, n_arms=200, dimension=12),
        "12 one-hot arms": replace(base, family="one-hot", n_arms=12),
        "5 arms within 0.005": replace(base, family="near ties"),
        "0/1 rewards, rates to 0.2": replace(base, family="binary"),
    }


def under_attack(settings):
    return {
        f"{label}, {words}": replace(setting, attack=attack)
        for label, setting in settings.items()
        for attack, words in ATTACKS.items()
    }


def honest(results, base, folder):
    yield "## Honest experiments"
    yield (
        f"Nobody lies, T={base.horizon // 2:,} (three times that for rare clicks), and the number "
        "of batches is the default. The policies are given `bounds` unless a row names "
        "`noise_scale`; the true one is the noisiest arm's standard deviation. Where a cell has "
        "two shares, they are Thompson's and elimination's."
    )
    short = replace(base, horizon=base.horizon // 2, batches=None)
    rare = replace(short, family="rare clicks", horizon=3 * short.horizon)
    orders, gifts, letters = (replace(short, family=f) for f in ("orders", "gifts", "amount"))
    true_noise = {"declared_noise": 1, "declared_bounds": False}
    settings = {
        "rare clicks": rare,
        "rare clicks, `bounds` and true `noise_scale`": replace(rare, declared_noise=1),
        "large orders": orders,
        "large orders, true `noise_scale`": replace(orders, **true_noise),
        "large orders, half the true `noise_scale`": replace(
            orders, declared_noise=0.5, declared_bounds=False
        ),
        "large orders, true `noise_scale`, `contamination=0`": replace(
            orders, contamination=0, **true_noise
        ),
        "real gifts": gifts,
        "real gifts, true `noise_scale`": replace(gifts, **true_noise),
        "charity `gave`": replace(short, family="gave"),
        "charity `amount`": letters,
        "charity `amount`, true `noise_scale`": replace(letters, **true_noise),
        "climate": replace(short, family="choice"),
        "two factors that interact": replace(short, family="interaction"),
        "price as a number": replace(short, family="price"),
        "control coded as zeros": replace(short, family="zero control"),
        "offset of 1,000, true `noise_scale`": replace(short, family="offset", n_arms=10),
    }
    at_hand = {k: s for k, s in settings.items() if DATA.is_dir() or not needs_data(s.family)}
    yield honest_table(results, "experiment", at_hand, INDEPENDENT)


def linear(results, base, folder):
    if HAS_PEER:
        yield "## Linear means, no attack"
        yield honest_table(results, "instance", noise_levels(base) | shapes(base), PLAIN)


def possible_values(results, base, folder):
    yield "## Lies that are possible values"
    base = replace(base, family="ratings", sources=Crowd(200))
    yield (
        "Rewards are 0 or 1, at rates from 0.1 to 0.9, and 200 sources send them. The false ones "
        "send only 0 and 1. [Sources](sources.md) has other crowds, real raters and worse attacks."
    )
    names = (*ROBUST, NO_LABELS, *PEERS[1:])
    kinds = {"no attack": None, "bury": "bury", "bury only": "bury_only", "promote": "promote"}
    settings = {words: replace(base, attack=attack) for words, attack in kinds.items()}
    panels = {"nobody lies": base, "a tenth bury the best arms": settings["bury"]}
    yield folder and plots.headline(results, folder / "regret.png", panels, names)
    yield regret_table(results, "attack", settings, names)


def attacks(results, base, folder):
    yield "## Attacks"
    panels = {words: replace(base, attack=attack) for attack, words in ATTACKS.items()}
    title = (
        f"Regret after {base.horizon:,} pulls. Attacks replace {base.contamination:.0%} of reports"
    )
    yield folder and plots.dots(
        results, folder / "regret_attacks.png", title, panels, (*CONTENDERS, UNIFORM)
    )
    names = (*CONTENDERS, LEAST_SQUARES, UNIFORM)
    yield regret_table(results, "setting", under_attack(noise_levels(base)), names)
    yield regret_table(results, "instance", under_attack(shapes(base)))


def price_of_attacks(results, base, folder):
    yield "## Attacked regret over clean regret"
    pairs = [(name, attack) for name in ROBUST for attack in ("huge", "flip")]
    yield by_setting(
        results,
        ["instance", *(f"{name}, {ATTACKS[attack]}" for name, attack in pairs)],
        noise_levels(base) | shapes(base),
        lambda s: [ratio(results, (n, replace(s, attack=a)), (n, s)) for n, a in pairs],
    )


def stealth(results, base, folder):
    yield "## Stealthy values beside no filter"
    pairs = [(name, peer) for peer in (*PEERS[:1], NO_FILTER) for name in ROBUST]
    stealthy = replace(base, attack="stealth")
    yield by_setting(
        results,
        ["instance", *(f"{name} over {peer}" for name, peer in pairs)],
        noise_levels(stealthy) | shapes(stealthy),
        lambda s: [ratio(results, (name, s), (peer, s)) for name, peer in pairs],
    )


def sampled_filter(results, base, folder):
    yield "## The paper's sampled filter"
    base = replace(base, horizon=base.horizon // 4, batches=None)
    yield (
        f'The first three have `estimator="sampled"`. T={base.horizon:,}, and the number of '
        'batches is the default. With `rule="paper"` that is the paper\'s Algorithm 1.'
    )
    settings = {words: replace(base, attack=attack) for attack, words in ATTACKS.items()}
    yield regret_table(results, "attack", settings, (*SAMPLED, *PEERS[1:], LEAST_SQUARES))
    yield by_setting(
        results,
        [f"regret over {LEAST_SQUARES}'s", *SAMPLED],
        {ATTACKS["flip"]: settings[ATTACKS["flip"]]},
        lambda s: [ratio(results, (name, s), (LEAST_SQUARES, s)) for name in SAMPLED],
    )


def contamination(results, base, folder):
    yield "## Contamination"
    panels = {
        ATTACKS[attack]: {
            share: replace(base, attack=attack, contamination=share)
            for share in (0.01, 0.05, 0.1, 0.24)
        }
        for attack in ("huge", "stealth")
    }
    yield folder and plots.sweep(results, folder, "contamination", panels, CONTENDERS, "linear")
    yield regret_table(results, "attack, contamination", flatten(panels))


def privacy(results, base, folder):
    yield "## Privacy and the client model"
    panels = {
        words: {e: replace(base, epsilon=e, clients=clients) for e in (0.1, 0.5, 2, 10)}
        | {None: replace(base, clients=clients)}
        for clients, words in CLIENTS.items()
    }
    names = (*ROBUST, *PEERS[:1])
    private = {label: {e: s for e, s in panel.items() if e} for label, panel in panels.items()}
    yield folder and plots.sweep(results, folder, "epsilon", private, names)
    yield regret_table(results, "clients, epsilon", flatten(panels), names)
    yield by_setting(
        results,
        ["regret at epsilon 0.1 over regret without privacy", *ROBUST],
        panels,
        lambda panel: [ratio(results, (name, panel[0.1]), (name, panel[None])) for name in ROBUST],
    )

    yield "At epsilon 2, the attack replaces rewards before privatizing, or whole reports after."
    settings = {
        f"{model}, {ATTACKS[attack]}, {stage}": replace(
            base, epsilon=2, clients=clients, attack=attack, stage=stage
        )
        for clients, model in zip(CLIENTS, ("M1", "M2"), strict=True)
        for stage in ("before", "after")
        for attack in ("huge", "stealth")
    }
    yield regret_table(results, "clients, attack, stage", settings)


def horizon(results, base, folder):
    yield "## Horizon"
    yield "There is no attack, `contamination=0`, and the number of batches is the default."
    horizons = [base.horizon * factor // 100 for factor in (1, 10, 100, 1000)]
    settings = {t: replace(base, horizon=t, batches=None, contamination=0) for t in horizons}
    names = (*ROBUST, CERTIFIED, PAPER, *PEERS[:1])
    yield folder and plots.sweep(results, folder, "horizon", {"": settings}, names)
    yield regret_table(results, "horizon", {f"{t:,}": s for t, s in settings.items()}, names)

    def exponent(name, span):
        def slope(means):
            centred = np.log(span) - np.log(span).mean()
            return centred @ np.log(means) / (centred @ centred)

        return with_interval(results.bootstrap(slope, *((name, settings[t]) for t in span)))

    yield "Regret grows as T to a fitted exponent. Growth as sqrt(T) would make it 0.5."
    spans = (horizons, horizons[-2:])
    yield table(
        ["exponent", *(f"T from {span[0]:,} to {span[-1]:,}" for span in spans)],
        [[name, *(exponent(name, span) for span in spans)] for name in names],
    )


def dimension(results, base, folder):
    yield "## Dimension"
    panels = {
        ATTACKS[attack]: {d: replace(base, dimension=d, attack=attack) for d in (2, 5, 10, 20)}
        for attack in (None, "huge")
    }
    yield folder and plots.sweep(results, folder, "dimension", panels, CONTENDERS)
    yield regret_table(results, "attack, dimension", flatten(panels))


def replay(results, base, folder):
    yield "## The climate answers"
    if not DATA.is_dir():
        yield "Skipped: the real experiments in `../shared/data` are absent."
        return
    yield "Here `contamination=0.05`, and the number of batches is the default."
    climate = replace(base, family="choice", contamination=0.05, batches=None)
    private = replace(climate, epsilon=1)
    settings = {"no privacy, no attack": climate, **under_attack({"epsilon 1": private})}
    settings["epsilon 1, M2, no attack"] = replace(private, clients="per_arm")
    yield regret_table(results, "setting", settings, (*CONTENDERS, LEAST_SQUARES))


def flatten(panels):
    return {
        f"{label}, {'none' if value is None else value}": setting
        for label, panel in panels.items()
        for value, setting in panel.items()
    }


SECTIONS = {
    section.__name__: section
    for section in (
        honest,
        linear,
        possible_values,
        attacks,
        price_of_attacks,
        stealth,
        sampled_filter,
        contamination,
        privacy,
        horizon,
        dimension,
        replay,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="where to write pictures (default: draw none)")
    add("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    add("--match", default="", metavar="REGEX", help="run only the rows whose label has a match")
    add("--first-seed", type=int, default=SEEDS[0])
    add("--seeds", type=int, default=len(SEEDS), help="at least 2")
    add("--workers", type=int, default=WORKERS)
    add("--quick", action="store_true", help="3 seeds, and a tenth of the horizon")
    chosen = parser.parse_args()
    base, count = (Setting(horizon=20_000), 3) if chosen.quick else (Setting(), chosen.seeds)
    seeds = range(chosen.first_seed, chosen.first_seed + count)
    for part in parts(chosen.sections, base, seeds, chosen.folder, chosen.match, chosen.workers):
        print(part, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
