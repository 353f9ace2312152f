"""The arguments that every policy takes."""

from dataclasses import dataclass, fields
from typing import Any, Self

from rbl import _backend
from rbl._base import checks
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._evidence.clients import CLIENTS
from rbl._evidence.estimators import ESTIMATORS
from rbl._evidence.noise import LARGEST_SCALE

_MECHANISMS = {"Laplace": Laplace, "RandomizedResponse": RandomizedResponse}


@dataclass
class Settings:
    """Checked on construction."""

    horizon: int
    batches: int | None
    contamination: float
    noise_scale: float | None
    bounds: tuple[float, float] | None
    privacy: Laplace | RandomizedResponse | None
    clients: str
    estimator: str
    delta: float
    backend: Any

    def __post_init__(self) -> None:
        self.horizon = checks.integer("horizon", self.horizon, at_least=1, at_most=10**15)
        if self.batches is not None:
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
        self.backend = _backend.resolve(self.backend)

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
