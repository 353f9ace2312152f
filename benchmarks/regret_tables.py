"""Markdown tables of regrets, and of each target beside its measured ratio."""

from dataclasses import replace

from markdown_table import figure, table
from regret_settings import (
    ATTACKS,
    ELIMINATION,
    EVERYONE,
    HAS_PEER,
    PLAIN,
    ROBUST,
    THOMPSON,
)


def amount(value):
    """Round to three digits, or to two below 100, with no exponent."""
    return figure(value, 3 if value >= 100 else 2)


def regret_table(results, heading, settings, names=EVERYONE):
    """One row per labelled setting: each policy's mean regret and its interval's half-width."""

    def cell(name, setting):
        outcome = results.outcome(name, setting)
        return f"{amount(outcome.regret)} ± {amount(outcome.interval[1] - outcome.regret)}"

    rows = [[label, *(cell(name, s) for name in names)] for label, s in settings.items()]
    return table([heading, *names], rows)


def verdict(estimate, limit):
    """Show a figure with its interval, and say so if it is over its limit."""
    text = "{} ({} to {})".format(*map(figure, estimate, (3, 2, 2)))
    return text if estimate[0] <= limit else f"**{text}, missed**"


def ratio(results, numerator, denominator, limit):
    if denominator[0] == PLAIN and not HAS_PEER:
        return "not measured"
    if not results.regrets(*numerator).any():
        return "no regret"
    return verdict(results.bootstrap(lambda m: m[0] / m[1], numerator, denominator), limit)


def target_table(results, settings):
    """The targets on clean and attacked data, for each labelled clean setting."""
    # The attack, the limit for each policy, and whether the reference is its own clean regret.
    targets = [
        (None, {THOMPSON: 1.5, ELIMINATION: 4}, False),
        ("huge", dict.fromkeys(ROBUST, 2), True),
        ("flip", dict.fromkeys(ROBUST, 2), True),
        ("huge", dict.fromkeys(ROBUST, 0.1), False),
        ("flip", dict.fromkeys(ROBUST, 0.1), False),
        ("stealth", dict.fromkeys(ROBUST, 1.5), False),
    ]
    rows = []
    for attack, limits, own in targets:
        for name, limit in limits.items():
            reference = "its clean regret" if own else PLAIN
            row = [f"{name}, {ATTACKS[attack]}, over {reference}", f"{limit:g}"]
            for clean in settings.values():
                attacked = replace(clean, attack=attack)
                against = (name, clean) if own else (PLAIN, attacked)
                row.append(ratio(results, (name, attacked), against, limit))
            rows.append(row)
    return table(["ratio of mean regrets", "at most", *settings], rows)
