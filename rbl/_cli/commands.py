"""Turn the settings into a study, run it and show it."""

import json
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import rbl
from rbl._cli import record, text
from rbl.simulation import (
    Attack,
    Environment,
    LinearEnvironment,
    ReplayEnvironment,
    Uniform,
    compare,
)


def execute(settings: Namespace) -> None:
    """Run ``rbl simulate`` or ``rbl replay``."""
    source: Environment | Callable[..., Environment]
    sample: Environment
    if settings.command == "replay":
        source = sample = _read(settings)
    else:
        source = partial(
            LinearEnvironment.random, settings.arms, settings.dimension, noise=settings.noise
        )
        sample = source(rng=0)  # Every instance has the same bounds.
    privacy = _mechanism(settings, sample)
    attack = None
    if settings.attack != "none":
        attack = Attack(settings.attack, settings.contamination, stage=settings.stage)

    study = compare(
        _policies(settings, sample, privacy),
        source,
        settings.horizon,
        seeds=range(settings.seed, settings.seed + settings.seeds),
        attack=attack,
    )
    result = record.build(settings, sample, privacy, study)
    print(json.dumps(result, indent=2) if settings.json else text.render(result), flush=True)
    if settings.plot is not None:
        study.plot(settings.plot, title=text.title(result))


def _read(settings: Namespace) -> ReplayEnvironment:
    try:
        return ReplayEnvironment.from_csv(
            settings.file,
            reward=settings.reward,
            factors=settings.factors,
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


def _policies(
    settings: Namespace, environment: Environment, privacy: Any
) -> dict[str, Callable[..., Any]]:
    reporting = {"privacy": privacy, "clients": settings.clients}
    shared = {**reporting, "batches": settings.batches, "contamination": settings.contamination}
    shared["estimator"] = settings.estimator
    if settings.command == "simulate":
        shared["noise_scale"] = settings.noise
    elif privacy is None:
        shared["bounds"] = environment.bounds
    elimination = partial(rbl.RobustElimination, rule=settings.rule, **shared)
    return {
        "robust elimination": elimination,
        "robust Thompson": partial(rbl.RobustThompson, **shared),
        "least squares": partial(elimination, estimator="least_squares"),
        "uniform": partial(Uniform, **reporting),
    }
