"""When elimination drops an arm: the three values of `rule`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.certified import Certificate, certify
from rbl._evidence.evidence import Evidence
from rbl._evidence.fit import Fit
from rbl._evidence.tails import tail_margins
from rbl._policies.allocator import Course, Turn
from rbl._policies.batch import Batch
from rbl._policies.exploration import Interest, confirm
from rbl._policies.settings import Settings

Verdict = tuple[int, Flags] | None  # the leader, and which of the arms tested it beats

_CONTENDER = 0.2  # the chance of beating the leader below which an arm's share shrinks


@dataclass(frozen=True)
class Trial:
    """Test `arms` against the leader of `active`, as `batch` closes or between batches."""

    evidence: Evidence
    course: Course
    active: Integers
    arms: Integers
    batch: Batch | None


@dataclass(frozen=True)
class Rule(ABC):
    settings: Settings
    nu: float | None
    linear = True

    @abstractmethod
    def verdict(self, trial: Trial) -> Verdict: ...

    def revises(self, evidence: Evidence) -> bool:
        """Whether the arms dropped earlier must be tested again."""
        return evidence.fading < 1

    def confirming(self, evidence: Evidence, active: Integers, turn: Turn) -> Integers:
        """Return the pulls that a batch spends on checking reports that could all be false."""
        return np.zeros(evidence.n_arms, dtype=np.int64)

    def interest(self, evidence: Evidence, active: Integers) -> Interest | None:
        """Return how much of its share each arm keeps. None is all of it."""
        return None

    def intervals(self, evidence: Evidence, course: Course) -> tuple[Floats, Floats, str]:
        return evidence.intervals(course.batches > 1)

    def uncovered(self, course: Course) -> str:
        """Say why the rule's guarantee is void, if it claims one and it is."""
        if self.settings.half_life:
            return "half_life forgets reports, and the rule assumes means that do not change"
        if course.arms_added:
            return "arms were added, and its chance of failure was shared among the first ones"
        return ""


class Adaptive(Rule):
    """Drop an arm that has hardly any chance of being better than the leader."""

    linear = False

    def verdict(self, trial: Trial) -> Verdict:
        fit, arms = trial.evidence.fit(), trial.arms
        leader = fit.leader(trial.active[~fit.fragile[trial.active]])
        if leader is None:
            return None
        margins = fit.doubt[arms] + fit.doubt[leader] + tail_margins(fit)[arms]
        tests = max(fit.model.features.rank * trial.course.batches, 2)
        return leader, _chances(fit, leader, arms, margins) < self.settings.delta / tests

    def revises(self, evidence: Evidence) -> bool:
        return evidence.revisable

    def confirming(self, evidence: Evidence, active: Integers, turn: Turn) -> Integers:
        fit = evidence.fit()
        return confirm(evidence, active[fit.known[active]], turn.size // 2, turn)

    def interest(self, evidence: Evidence, active: Integers) -> Interest | None:
        fit = evidence.fit()
        leader = fit.leader(active[~fit.fragile[active]])
        if leader is None:
            return None
        shares = np.ones(evidence.n_arms)
        chances = _chances(fit, leader, active, np.zeros(len(active)))
        if evidence.fading < 1:  # no verdict is final, so there is no hurry to reach one
            shares[active] = np.minimum(2 * chances, 1)
        else:
            shares[active] = np.sqrt(np.minimum(chances / _CONTENDER, 1))
        return Interest(shares, leader)

    def uncovered(self, course: Course) -> str:
        return ""


def _chances(fit: Fit, leader: int, arms: Integers, margins: Floats) -> Floats:
    """Return each arm's chance of beating the leader. It is 1 for the leader and unknown arms."""
    chances, rivals = np.ones(len(arms)), fit.known[arms] & (arms != leader)
    chances[rivals] = fit.posterior.chance_to_beat(leader, arms[rivals], margins[rivals])
    return chances


class Certified(Rule):
    """Drop an arm that the certificate proves worse."""

    def __init__(self, settings: Settings, nu: float | None) -> None:
        if settings.batch_effects:
            raise ValueError(
                "batch_effects cannot be combined with rule='certified', whose intervals need the "
                "reports as they came"
            )
        super().__init__(settings, nu)

    def verdict(self, trial: Trial) -> Verdict:
        certificate = self._certificate(trial.evidence, trial.course)
        leader = int(trial.active[np.argmax(certificate.low[trial.active])])
        return leader, certificate.beaten(leader, trial.arms)

    def intervals(self, evidence: Evidence, course: Course) -> tuple[Floats, Floats, str]:
        certificate = self._certificate(evidence, course)
        coverage = (
            f"With probability {100 * (1 - self.settings.delta):.6g}% all intervals hold at once, "
            "whatever values the false reports take, if they fall at random and contamination, "
            "the noise and linearity are as declared."
        )
        if gap := self.uncovered(course):
            coverage += f" There is no guarantee beyond that: {gap}."
        possible = evidence.clients.noise.mean_range
        return np.clip(certificate.low, *possible), np.clip(certificate.high, *possible), coverage

    def uncovered(self, course: Course) -> str:
        settings = self.settings
        if settings.clients == "per_arm" and settings.contamination and not settings.privacy:
            return (
                "with clients='per_arm' and no privacy, nothing clips single rewards, so false "
                "ones can move every mean at once. Only whole false reports are covered, unless "
                "the clients clip each reward to declared bounds"
            )
        if settings.privacy and settings.bounds:
            (low, high), (least, most) = settings.bounds, settings.privacy.bounds
            if low < least or high > most:
                return (
                    "bounds reach beyond the mechanism's, so only the clipped rewards' means are "
                    "covered, and they must be linear"
                )
        if settings.clients == "per_arm" and (course.unasked or course.batches > course.planned):
            return "with clients='per_arm' it covers only as many batches as the horizon plans"
        if settings.privacy and settings.horizon and course.reports > settings.horizon:
            return "with privacy it covers only as many reports as the horizon"
        return super().uncovered(course)

    def _certificate(self, evidence: Evidence, course: Course) -> Certificate:
        clients, model = evidence.clients, evidence.model
        return certify(
            model.features,
            evidence.fit().sample,
            clients.noise,
            clients.certified_interval,
            clients.certified_stages(max(course.planned, course.batches)),
            self.settings.contamination,
            model.backend,
        )


class Paper(Rule):
    """Drop an arm that trails by twice the printed width, on one batch's reports alone."""

    def verdict(self, trial: Trial) -> Verdict:
        evidence, arms, batch = trial.evidence, trial.arms, trial.batch
        if batch is None:
            return None
        fit = evidence.fit_of_open_batch()
        if (leader := fit.leader(arms)) is None:
            return None
        expected = batch.counts.sum() if evidence.clients.single_rewards else len(batch.arms)
        received = int(min((fit.sample.totals + fit.sample.rejected).sum(), expected))
        gamma = evidence.clients.paper_width(
            evidence.model.features.rank, received, batch.counts, self.nu,
            self.settings.contamination,
        )  # fmt: skip
        return leader, fit.known[arms] & (fit.estimate[leader] - fit.estimate[arms] > 2 * gamma)

    def uncovered(self, course: Course) -> str:
        if self.settings.estimator == "least_squares" and self.settings.contamination:
            return "its widths assume a filter, and estimator='least_squares' has none"
        if course.unasked:
            return "its widths assume the pulls that it asked for, and others were observed"
        return super().uncovered(course)


RULES: dict[str, type[Adaptive | Certified | Paper]]
RULES = {"adaptive": Adaptive, "certified": Certified, "paper": Paper}
