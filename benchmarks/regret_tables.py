"""Markdown tables of regrets and their ratios."""

from markdown_table import figure, table
from regret_settings import ELIMINATION, LIARS_KNOWN, PEERS, ROBUST


def amount(value):
    """Round to three digits, or to two below 100, with no exponent."""
    return figure(value, 3 if value >= 100 else 2)


def by_setting(results, headings, settings, cells):
    """One row per labelled setting, or nothing if none is chosen."""
    rows = [[label, *cells(setting)] for label, setting in results.chosen(settings).items()]
    return table(headings, rows) if rows else ""


def regret(results, name, setting):
    """A mean regret, and its interval's half-width."""
    if (name, setting.clients, setting.stage) == (LIARS_KNOWN, "per_arm", "before"):
        return "n/a"  # The false rewards are inside each arm's mean.
    scores = results.scores(name, setting)
    return f"{amount(scores.regret)} ± {amount(scores.interval[1] - scores.regret)}"


def regret_table(results, heading, settings, names=(*ROBUST, *PEERS)):
    return by_setting(
        results, [heading, *names], settings, lambda s: [regret(results, n, s) for n in names]
    )


def honest_table(results, heading, settings, peer):
    """The robust policies beside a peer: regret, the best arm's fate, coverage and warnings."""

    def cells(setting):
        scores = [results.scores(name, setting) for name in ROBUST]
        return [
            regret(results, peer, setting),
            *(ratio(results, (name, setting), (peer, setting)) for name in ROBUST),
            ", ".join(f"{each.chosen.mean():.0%}" for each in scores),
            f"{results.scores(ELIMINATION, setting).kept.mean():.0%}",
            ", ".join(f"{each.covered.mean():.0%}" for each in scores),
            ", ".join(f"{each.warned.mean():.0%}" for each in scores),
        ]

    ratios = [f"{name} over it" for name in ROBUST]
    shares = ["right winner", "elimination keeps it", "intervals that cover", "runs that warn"]
    return by_setting(results, [heading, peer, *ratios, *shares], settings, cells)


def with_interval(estimate):
    return "{} ({} to {})".format(*map(figure, estimate, (3, 2, 2)))


def ratio(results, numerator, denominator):
    """The ratio of two pairings' mean regrets."""
    return with_interval(results.bootstrap(lambda m: m[0] / m[1], numerator, denominator))
