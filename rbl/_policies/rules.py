"""When elimination drops an arm: the three values of `rule`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.certified import Certificate, certify
from rbl._evidence.evidence import Evidence
from rbl._policies.batch import Batch
from rbl._policies.settings import Settings

Verdict = tuple[int, Flags] | None  # the leader, and which of the arms tested it beats


@dataclass(frozen=True)
class Rule(ABC):
    settings: Settings
    nu: float | None
    needs_open_batch = False

    @abstractmethod
    def verdict(
        self, evidence: Evidence, active: Integers, arms: Integers, batch: Batch | None
    ) -> Verdict:
        """Test `arms` against the leader of `active`, as `batch` closes or between batches."""

    def doubtful(self, evidence: Evidence, arms: Integers) -> Flags:
        """Flag the arms that would be dropped, were a few reports not possibly all false."""
        return np.zeros(len(arms), dtype=bool)

    def intervals(self, evidence: Evidence) -> tuple[Floats, Floats, str]:
        return evidence.intervals()

    def uncovered(self) -> str:
        """Say why the settings void the rule's guarantee, if it claims one and they do."""
        return ""


class Adaptive(Rule):
    """Drop an arm that trails by several standard errors."""

    def verdict(
        self, evidence: Evidence, active: Integers, arms: Integers, batch: Batch | None
    ) -> Verdict:
        fit = evidence.fit()
        leader = fit.leader(active[~fit.fragile[active]])
        if leader is None:
            return None
        return leader, self._trailing(evidence, leader, arms, fit.doubt[arms] + fit.doubt[leader])

    def doubtful(self, evidence: Evidence, arms: Integers) -> Flags:
        leader = evidence.fit().leader(arms)
        if leader is None:
            return super().doubtful(evidence, arms)
        return self._trailing(evidence, leader, arms, 0)

    def _trailing(
        self, evidence: Evidence, leader: int, arms: Integers, doubt: Floats | float
    ) -> Flags:
        tests = max(evidence.rank, 1) * evidence.batches
        z = -ndtri(self.settings.delta / max(tests, 2))
        gaps, errors = evidence.fit().behind(leader, arms)
        return evidence.fit().known[arms] & (gaps > z * errors + doubt)


class Certified(Rule):
    """Drop an arm that the certificate proves worse."""

    def verdict(
        self, evidence: Evidence, active: Integers, arms: Integers, batch: Batch | None
    ) -> Verdict:
        certificate = self._certificate(evidence)
        leader = int(active[np.argmax(certificate.low[active])])
        return leader, certificate.beaten(leader, arms)

    def intervals(self, evidence: Evidence) -> tuple[Floats, Floats, str]:
        certificate = self._certificate(evidence)
        coverage = (
            f"With probability {100 * (1 - self.settings.delta):.6g}% all intervals hold at once, "
            "whatever values the false reports take, if they fall at random and contamination, "
            "the noise and linearity are as declared."
        )
        if gap := self.uncovered():
            coverage += f" There is no guarantee beyond that: {gap}."
        return certificate.low, certificate.high, coverage

    def uncovered(self) -> str:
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
        return ""

    def _certificate(self, evidence: Evidence) -> Certificate:
        clients = evidence.clients
        return certify(
            evidence.features,
            evidence.reports(),
            clients.noise,
            clients.certified_interval,
            clients.certified_stages(evidence.batches),
            self.settings.contamination,
            evidence.backend,
        )


class Paper(Rule):
    """Drop an arm that trails by twice the printed width, on one batch's reports alone."""

    needs_open_batch = True

    def verdict(
        self, evidence: Evidence, active: Integers, arms: Integers, batch: Batch | None
    ) -> Verdict:
        if batch is None:
            return None
        fit, received = evidence.fit_of_open_batch()
        leader = fit.leader(arms)
        if leader is None:
            return None
        gamma = evidence.clients.paper_width(
            evidence.rank, received, batch.counts, self.nu, self.settings.contamination
        )
        return leader, fit.known[arms] & (fit.behind(leader, arms)[0] > 2 * gamma)

    def uncovered(self) -> str:
        if self.settings.estimator == "least_squares" and self.settings.contamination:
            return "its widths assume a filter, and estimator='least_squares' has none"
        return ""


RULES: dict[str, type[Adaptive | Certified | Paper]]
RULES = {"adaptive": Adaptive, "certified": Certified, "paper": Paper}
