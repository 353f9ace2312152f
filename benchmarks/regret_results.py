"""Run each pairing of a policy and a setting once, and keep its scores."""

import re
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from regret_instances import instance
from regret_settings import ROBUST, labels, policy, simplest_equal
from scipy import stats

from rbl.simulation import Attack, run


@dataclass(frozen=True)
class Scores:
    """A pairing's runs, one entry per seed. Only the robust policies have the last four."""

    regrets: np.ndarray
    chosen: np.ndarray  # `best_arm` is right at the end
    kept: np.ndarray  # the best arm is active at the end
    covered: np.ndarray  # the share of all arms whose final interval holds the true mean
    warned: np.ndarray

    @property
    def regret(self):
        return self.regrets.mean()

    @property
    def interval(self):
        reach = stats.t.ppf(0.975, len(self.regrets) - 1) * stats.sem(self.regrets)
        return max(self.regret - reach, 0), self.regret + reach


def play(name, setting, seed):
    """Return one run, with its policy and its environment."""
    for_instance, for_policy, for_clients = np.random.default_rng(seed).spawn(3)
    environment = instance(setting, for_instance)
    player = policy(name, setting)(environment.arms, setting.horizon, rng=for_policy)
    attack = setting.attack and Attack(setting.attack, setting.contamination, stage=setting.stage)
    senders = {"sources": setting.sources, "labels": labels(name)}
    return run(player, environment, attack=attack, rng=for_clients, **senders), player, environment


def score(name, setting, seed):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        result, player, environment = play(name, setting, seed)
        if name not in ROBUST:
            return result.regret, np.nan, np.nan, np.nan, np.nan
        table = player.summary()
    covered = (table.low <= environment.means) & (environment.means <= table.high)
    kept = table.active[environment.best_arm]
    return result.regret, result.gap == 0, kept, covered.mean(), bool(told)


class Results:
    """Scores on demand. Every policy meets the same instances, so seeds pair up."""

    def __init__(self, seeds, spread=map, match=""):
        self.seeds = seeds
        self._spread, self._match = spread, re.compile(match)
        self._scores = {}

    def chosen(self, settings):
        """The labelled settings that the tables are to show."""
        return {label: s for label, s in settings.items() if self._match.search(label)}

    def scores(self, name, setting):
        pairing = simplest_equal(name, setting)
        if pairing not in self._scores:
            rows = list(self._spread(partial(score, *pairing), self.seeds))
            self._scores[pairing] = Scores(*np.array(rows, float).T)
        return self._scores[pairing]

    def bootstrap(self, statistic, *pairings):
        """Return a statistic of several mean regrets, and its 95% interval over paired seeds."""
        regrets = np.array([self.scores(*pairing).regrets for pairing in pairings])
        picks = np.random.default_rng(0).integers(len(self.seeds), size=(2000, len(self.seeds)))
        with np.errstate(divide="ignore", invalid="ignore"):
            resampled = statistic(regrets[:, picks].mean(axis=2))
            low, high = np.quantile(resampled, [0.025, 0.975], method="nearest")
            return statistic(regrets.mean(axis=1)), low, high
