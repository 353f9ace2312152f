"""The regret study: rbl's policies beside bayesianbandits' Thompson sampling and least squares.

python benchmarks/regret.py FOLDER [--quick] writes pictures into FOLDER and prints Markdown.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import regret_plots as plots
from markdown_table import table
from regret_settings import (
    ATTACKS,
    CERTIFIED,
    DATA,
    HAS_PEER,
    LEAST_SQUARES,
    PAPER,
    PEERS,
    ROBUST,
    SAMPLED,
    UNIFORM,
    Results,
    Setting,
)
from regret_tables import ratio, regret_table, with_interval
from threadpoolctl import threadpool_limits

FIRST_SEED = 1000
CONTENDERS = (*ROBUST, *PEERS, UNIFORM)
CLIENTS = {"per_reward": "a report per reward (M1)", "per_arm": "a report per arm (M2)"}


def report(folder, *, quick=False):
    """Run the study, write its pictures into `folder`, and return its tables as Markdown."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    base = Setting(horizon=20_000) if quick else Setting()
    seeds = range(FIRST_SEED, FIRST_SEED + (3 if quick else 50))
    sections = (
        attacks,
        sampled_filter,
        other_instances,
        contamination,
        privacy,
        horizon,
        dimension,
        replay,
    )
    context = multiprocessing.get_context("spawn")
    workers = min(8, multiprocessing.cpu_count())
    with ProcessPoolExecutor(workers, context, _use_one_thread) as pool:
        results = Results(seeds, pool)
        parts = [part for section in sections for part in section(results, base, folder)]
    return "\n\n".join([*preamble(base, seeds), *parts]) + "\n"


def _use_one_thread():
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.

    threadpool_limits(1)


def preamble(base, seeds):
    yield (
        f"Unless a table says otherwise: {base.n_arms} random unit arms, d={base.dimension}, "
        f"Gaussian noise {base.noise}, T={base.horizon:,}, {base.batches} batches and no privacy. "
        f"`contamination={base.contamination}` is both the policies' bound and the attack's rate. "
        f"Regrets are means over {len(seeds)} instances (seeds {seeds[0]} to {seeds[-1]}), ± the "
        "half-width of a 95% interval. Ratios and exponents have 95% bootstrap intervals."
    )
    if HAS_PEER:
        yield (
            "Plain Thompson is bayesianbandits' `NormalRegressor` on robust Thompson's batches, "
            "with one posterior draw per pull, the true noise and a prior of the right size. "
            "Clipped Thompson first clips each report to the range of honest ones."
        )
    else:
        yield "bayesianbandits is not installed, so plain and clipped Thompson are skipped."


def noise_levels(base):
    return {
        "noise 0.3": base,
        "noise 1": replace(base, noise=1.0),
        "noise 0.3, Laplace at epsilon 2": replace(base, epsilon=2),
    }


def under_attack(settings):
    return {
        f"{label}, {words}": replace(setting, attack=attack)
        for label, setting in settings.items()
        for attack, words in ATTACKS.items()
    }


def attacks(results, base, folder):
    yield "## Attacks"
    panels = {words: replace(base, attack=attack) for attack, words in ATTACKS.items()}
    title = (
        f"Regret after {base.horizon:,} pulls. Attacks replace {base.contamination:.0%} of reports"
    )
    yield plots.headline(results, folder / "regret.png", title, panels, CONTENDERS)
    yield regret_table(results, "setting", under_attack(noise_levels(base)))


def sampled_filter(results, base, folder):
    yield "## The paper's sampled filter"
    base = replace(base, horizon=base.horizon // 4, batches=None)
    yield (
        f'These policies have `estimator="sampled"`, T={base.horizon:,} and the default number of '
        'batches. With `rule="paper"` that is the paper\'s Algorithm 1.'
    )
    settings = {words: replace(base, attack=attack) for attack, words in ATTACKS.items()}
    yield regret_table(results, "attack", settings, (*SAMPLED, *ROBUST, LEAST_SQUARES))
    flips = replace(base, attack="flip")
    rows = [[name, ratio(results, (name, flips), (LEAST_SQUARES, flips))] for name in SAMPLED]
    yield table([ATTACKS["flip"], f"regret over that of {LEAST_SQUARES}"], rows)


def other_instances(results, base, folder):
    yield "## Other instances"
    shapes = {
        "10 arms, d=2": replace(base, n_arms=10, dimension=2),
        "200 arms, d=12": replace(base, n_arms=200, dimension=12),
        "12 one-hot arms": replace(base, family="one-hot", n_arms=12),
    }
    rewards = {
        "5 arms within 0.005": replace(base, family="near ties"),
        "0/1 rewards, rates to 0.2": replace(base, family="binary"),
    }
    settings = under_attack(shapes | rewards)
    yield regret_table(results, "instance", settings, (*ROBUST, *PEERS[:1], UNIFORM))


def contamination(results, base, folder):
    yield "## Contamination"
    panels = {
        ATTACKS[attack]: {
            share: replace(base, attack=attack, contamination=share)
            for share in (0.01, 0.05, 0.1, 0.24)
        }
        for attack in ("huge", "stealth")
    }
    path = folder / "regret_contamination.png"
    yield plots.sweep(results, path, "contamination", panels, CONTENDERS, "linear")
    yield regret_table(results, "attack, contamination", flatten(panels), CONTENDERS)


def privacy(results, base, folder):
    yield "## Privacy and the client model"
    panels = {
        words: {e: replace(base, epsilon=e, clients=clients) for e in (0.1, 0.5, 2, 10)}
        | {None: replace(base, clients=clients)}
        for clients, words in CLIENTS.items()
    }
    names = (*ROBUST, *PEERS[:1], LEAST_SQUARES)
    private = {label: {e: s for e, s in panel.items() if e} for label, panel in panels.items()}
    yield plots.sweep(results, folder / "regret_privacy.png", "epsilon", private, names)
    yield regret_table(results, "clients, epsilon", flatten(panels), names)

    yield "The cost of privacy is regret at epsilon 0.1 over regret without privacy."
    rows = [
        [name, *(ratio(results, (name, p[0.1]), (name, p[None])) for p in panels.values())]
        for name in ROBUST
    ]
    yield table(["cost of privacy", *panels], rows)

    yield "At epsilon 2, the attack replaces rewards before privatizing, or whole reports after."
    settings = {
        f"{model}, {ATTACKS[attack]}, {stage}": replace(
            base, epsilon=2, clients=clients, attack=attack, stage=stage
        )
        for clients, model in zip(CLIENTS, ("M1", "M2"), strict=True)
        for stage in ("before", "after")
        for attack in ("huge", "stealth")
    }
    yield regret_table(
        results, "clients, attack, stage", settings, (*ROBUST, *PEERS, LEAST_SQUARES)
    )


def horizon(results, base, folder):
    yield "## Horizon"
    yield "There is no attack, `contamination=0`, and the number of batches is the default."
    horizons = [base.horizon * factor // 100 for factor in (1, 10, 100, 1000)]
    settings = {t: replace(base, horizon=t, batches=None, contamination=0) for t in horizons}
    names = (*ROBUST, CERTIFIED, PAPER, *PEERS[:1])
    yield plots.sweep(results, folder / "regret_horizon.png", "horizon", {"": settings}, names)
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
    yield plots.sweep(results, folder / "regret_dimension.png", "dimension", panels, CONTENDERS)
    yield regret_table(results, "attack, dimension", flatten(panels), CONTENDERS)


def replay(results, base, folder):
    yield "## Real experiments"
    if not DATA.is_dir():
        yield "Skipped: the real experiments in `../shared/data` are absent."
        return
    yield "Here `contamination=0.05`, and the number of batches is the default."
    climate = replace(base, family="choice", contamination=0.05, batches=None)
    private = replace(climate, epsilon=1)
    charity = {f"charity `{name}`": replace(climate, family=name) for name in ("gave", "amount")}
    settings = {"climate, no attack": climate, **under_attack({"climate, epsilon 1": private})}
    settings["climate, epsilon 1, M2, no attack"] = replace(private, clients="per_arm")
    settings |= {f"{label}, no attack": setting for label, setting in charity.items()}
    yield regret_table(results, "data", settings)


def flatten(panels):
    return {
        f"{label}, {'none' if value is None else value}": setting
        for label, panel in panels.items()
        for value, setting in panel.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default="build/regret", help="for the pictures")
    parser.add_argument("--quick", action="store_true", help="3 seeds, and a tenth of the horizon")
    arguments = parser.parse_args()
    print(report(arguments.folder, quick=arguments.quick), end="")
