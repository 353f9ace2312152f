"""Markdown tables of regrets and their ratios."""

from markdown_table import figure, table
from regret_settings import EVERYONE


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


def with_interval(estimate):
    return "{} ({} to {})".format(*map(figure, estimate, (3, 2, 2)))


def ratio(results, numerator, denominator):
    """The ratio of two pairings' mean regrets."""
    return with_interval(results.bootstrap(lambda m: m[0] / m[1], numerator, denominator))
