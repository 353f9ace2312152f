"""The arguments that every policy takes."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from rbl import _backend
from rbl._base import checks
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence.clients import CLIENTS
from rbl._evidence.estimators import ESTIMATORS, votes_needed
from rbl._evidence.evidence import Evidence
from rbl._evidence.features import Features
from rbl._evidence.fit import Model
from rbl._evidence.noise import LARGEST_SCALE, Noise
from rbl._policies.schedule import MOST_PULLS

_ENDLESS_STAKE = 10**6  # the pulls that a mistake is taken to cost in a run without end
_SHORTEST_LIFE = 0.1  # below it a report would be forgotten before it was used
_MECHANISMS = {"Laplace": Laplace, "RandomizedResponse": RandomizedResponse}


@dataclass
class Settings:
    """Checked on construction."""

    horizon: int | None
    batches: int | None
    contamination: float
    noise_scale: float | None
    bounds: tuple[float, float] | None
    privacy: Laplace | RandomizedResponse | None
    clients: str
    estimator: str
    delta: float
    half_life: float | None
    batch_effects: bool
    backend: Any

    def __post_init__(self) -> None:
        if self.horizon is not None:
            self.horizon = checks.integer("horizon", self.horizon, at_least=1, at_most=MOST_PULLS)
        if self.batches is not None:
            if self.horizon is None:
                raise ValueError("batches needs a horizon; without one, pass each size to ask()")
            self.batches = checks.integer("batches", self.batches, at_least=1)
        self.contamination = checks.number(
            "contamination", self.contamination, at_least=0, below=0.25
        )
        if self.noise_scale is not None:
            self.noise_scale = checks.number(
                "noise_scale", self.noise_scale, at_least=0, at_most=LARGEST_SCALE
            )
        if self.bounds is not None:
            self.bounds = checks.interval("bounds", self.bounds)
            checks.number("the size of bounds", max(map(abs, self.bounds)), at_most=LARGEST_SCALE)
        if not isinstance(self.privacy, Laplace | RandomizedResponse | None):
            raise TypeError(
                "privacy must be rbl.Laplace or rbl.RandomizedResponse, "
                f"got {type(self.privacy).__name__}"
            )
        if self.noise_scale is None and self.bounds is None and self.privacy is None:
            raise ValueError(
                "a policy needs at least one of noise_scale, bounds and privacy: from the reports "
                "alone it cannot tell a rare reward from a false one"
            )
        checks.choice("clients", self.clients, CLIENTS)
        if self.clients == "per_arm" and isinstance(self.privacy, RandomizedResponse):
            raise ValueError(
                "clients='per_arm' needs privacy=rbl.Laplace: RandomizedResponse releases single "
                "rewards, not means"
            )
        checks.choice("estimator", self.estimator, ESTIMATORS)
        self.delta = checks.number("delta", self.delta, at_least=1e-100, below=1)
        if self.half_life is not None:
            self.half_life = checks.number("half_life", self.half_life, at_least=_SHORTEST_LIFE)
        if not isinstance(self.batch_effects, bool | np.bool_):
            raise TypeError(f"batch_effects must be True or False, got {self.batch_effects!r:.40}")
        self.batch_effects = bool(self.batch_effects)
        self.backend = _backend.resolve(self.backend)

    def votes(self, rank: int) -> float:
        return votes_needed(self.contamination, self.delta, rank, self.horizon or _ENDLESS_STAKE)

    def model(self, features: Features, linear: bool, seed: int) -> Model:
        horizon = self.horizon or MOST_PULLS
        noise = Noise(self.noise_scale, self.bounds, self.privacy, horizon, self.delta)
        clients = CLIENTS[self.clients](noise, self.backend, self.batch_effects)
        estimator = ESTIMATORS[self.estimator](clients, self.contamination, seed)
        votes = self.votes(features.rank) if estimator.robust else 0.0
        return Model(features, linear, estimator, votes, self.backend)

    def evidence(self, features: Features, linear: bool, seed: int) -> Evidence:
        fading = 0.5 ** (1 / self.half_life) if self.half_life else 1.0
        return Evidence(self.model(features, linear, seed), fading)

    def state(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.privacy:
            state["privacy"] = {
                "mechanism": type(self.privacy).__name__,
                "epsilon": self.privacy.epsilon,
                "bounds": self.privacy.bounds,
            }
        return state

    @classmethod
    def restore(cls, state: dict[str, Any], backend: str | None) -> Self:
        own = {field.name: state[field.name] for field in fields(cls)}
        own["backend"] = backend or own["backend"]
        if privacy := own["privacy"]:
            make = _MECHANISMS[privacy["mechanism"]]
            own["privacy"] = make(privacy["epsilon"], privacy["bounds"], backend=own["backend"])
        return cls(**own)
