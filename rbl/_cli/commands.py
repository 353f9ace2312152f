"""Turn the settings into a study, run it and show it."""

import json
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import rbl
from rbl._cli import record, text
from rbl.simulation import (
    Attack,
    BinaryEnvironment,
    Crowd,
    Environment,
    LinearEnvironment,
    RangeCheck,
    ReplayEnvironment,
    Uniform,
    compare,
)

# Gaussian bounds lie two deviations beyond the means. A range check needs two more, or it would
# drop honest rewards.
_GAUSSIAN_MARGIN = 2


def execute(settings: Namespace) -> None:
    """Run ``rbl simulate`` or ``rbl replay``."""
    instances = _read(settings) if settings.command == "replay" else _random(settings)
    # Every instance has the same bounds.
    sample = instances if isinstance(instances, Environment) else instances(rng=0)
    privacy = _mechanism(settings, sample)
    players = _players(settings, sample, privacy)
    study = compare(
        {name: make for name, (make, _) in players.items()},
        instances,
        settings.horizon,
        seeds=range(settings.seed, settings.seed + settings.seeds),
        attack=_attack(settings),
        sources=_crowd(settings),
        labels={name: labels for name, (_, labels) in players.items()},
    )
    batches = len(study.outcomes[record.JUDGE].runs[0].pulls) - 1
    if settings.start >= batches:
        message = f"--start is {settings.start}, but the run ends after {batches} batches"
        warnings.warn(f"{message}, so nobody lied", UserWarning, stacklevel=1)
    result = record.build(settings, sample, privacy, study)
    print(json.dumps(result, indent=2) if settings.json else text.render(result), flush=True)
    if settings.plot is not None:
        study.plot(settings.plot, title=text.title(result))


def _random(settings: Namespace) -> Callable[..., Environment]:
    shape = settings.arms, settings.dimension
    if settings.rewards == "binary":
        return partial(BinaryEnvironment.random, *shape)
    return partial(LinearEnvironment.random, *shape, noise=settings.noise)


def _read(settings: Namespace) -> ReplayEnvironment:
    try:
        return ReplayEnvironment.from_csv(
            settings.file,
            reward=settings.reward,
            factors=settings.factors,
            source=settings.source,
            encoding=settings.encoding,
            decimal=settings.decimal,
        )
    except ValueError as error:
        raise ValueError(f"{settings.file}: {error}") from None


def _mechanism(settings: Namespace, environment: Environment) -> Any:
    if settings.epsilon is None:
        return None
    kind = rbl.Laplace if settings.mechanism == "laplace" else rbl.RandomizedResponse
    low, high = settings.bounds or environment.bounds
    return kind(settings.epsilon, (low, high))


def _attack(settings: Namespace) -> Attack | None:
    if settings.attack == "none":
        return None
    timing = {"stage": settings.stage, "start": settings.start, "rate": settings.rate}
    return Attack(settings.attack, settings.contamination, **timing)


def _crowd(settings: Namespace) -> Crowd | None:
    if settings.sources is None:
        return None
    spreads = {"sizes": settings.sizes, "levels": settings.levels, "tastes": settings.tastes}
    return Crowd(settings.sources, **spreads)


def _players(
    settings: Namespace, environment: Environment, privacy: Any
) -> dict[str, tuple[Callable[..., Any], str]]:
    """Return what makes each row's policy, and what it is told about the sources."""
    reporting = {"privacy": privacy, "clients": settings.clients}
    shared = {**reporting, "batches": settings.batches, "contamination": settings.contamination}
    shared["estimator"] = settings.estimator
    if settings.noise is not None:
        shared["noise_scale"] = settings.noise
    elif privacy is None:
        shared["bounds"] = environment.bounds
    elimination = partial(rbl.RobustElimination, rule=settings.rule, **shared)
    thompson = partial(rbl.RobustThompson, **shared)

    players: dict[str, tuple[Callable[..., Any], str]] = {
        "robust elimination": (elimination, "given"),
        "robust Thompson": (thompson, "given"),
    }
    if settings.labelled:
        players["robust Thompson, no labels"] = thompson, "withheld"
    if settings.labelled or settings.baselines:
        plain = partial(thompson, estimator="least_squares")
        (low, high), margin = environment.bounds, _GAUSSIAN_MARGIN * (settings.noise or 0)
        checked = partial(RangeCheck, policy=plain, bounds=(low - margin, high + margin))
        players["range check, then plain Thompson"] = checked, "withheld"
        # A false reward inside an arm's mean cannot be dropped.
        if (settings.clients, settings.stage) != ("per_arm", "before"):
            players["liars known"] = plain, "liars_known"
    players["least squares"] = partial(elimination, estimator="least_squares"), "withheld"
    players["uniform"] = partial(Uniform, **reporting), "withheld"
    return players
