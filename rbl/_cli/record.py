"""A command's result as plain data: what ``--json`` prints, and what the table is made from."""

import os
from argparse import Namespace
from statistics import fmean, mode
from typing import Any

from rbl.simulation import Environment, Outcome, ReplayEnvironment, Study

_SETTINGS = (
    "horizon batches rule estimator epsilon mechanism clients attack contamination stage seed seeds"
)


def build(settings: Namespace, sample: Environment, privacy: Any, study: Study) -> dict[str, Any]:
    """Return the settings, the environment and each policy's results."""
    return {
        "command": settings.command,
        "backend": os.environ.get("RBL_BACKEND") or "compiled",
        "settings": {
            **{name: getattr(settings, name) for name in _SETTINGS.split()},
            "bounds": None if privacy is None else list(privacy.bounds),
        },
        "environment": _environment(settings, sample),
        "policies": {
            name: _policy(outcome, study.seeds, sample) for name, outcome in study.outcomes.items()
        },
    }


def _environment(settings: Namespace, sample: Environment) -> dict[str, Any]:
    if not isinstance(sample, ReplayEnvironment):
        return {"arms": settings.arms, "dimension": settings.dimension, "noise": settings.noise}
    return {
        "file": settings.file,
        "reward": settings.reward,
        "factors": list(sample.factors),
        "rows": int(sample.answers.sum()),
        "blank_rewards": sample.blank_rewards,
        "arms": len(sample.arms),
        "fewest_answers": int(sample.answers.min()),
        "best_arm": _arm(sample.best_arm, sample),
        "best_mean": float(sample.means.max()),
    }


def _arm(index: int | None, sample: Environment) -> dict[str, Any] | None:
    if index is None:
        return None
    arm: dict[str, Any] = {"index": index, "name": sample.names[index]}
    if isinstance(sample, ReplayEnvironment):
        arm["levels"] = dict(zip(sample.factors, sample.levels[index], strict=True))
    return arm


def _policy(outcome: Outcome, seeds: tuple[int, ...], sample: Environment) -> dict[str, Any]:
    runs = outcome.runs
    same_arms = isinstance(sample, ReplayEnvironment) or len(runs) == 1
    return {
        "regret": outcome.regret,
        "interval": list(outcome.interval) if len(runs) > 1 else None,
        "chosen_arm": _arm(mode(run.best_arm for run in runs), sample) if same_arms else None,
        "found_best": sum(run.gap == 0 for run in runs),
        **{
            name: fmean(getattr(run, name) for run in runs)
            for name in ("reports", "corrupted", "removed", "seconds")
        },
        "runs": [
            {
                "seed": seed,
                "regret": run.regret,
                "chosen_arm": run.best_arm,
                "gap": run.gap,
                "reports": run.reports,
                "corrupted": run.corrupted,
                "removed": run.removed,
                "seconds": run.seconds,
            }
            for seed, run in zip(seeds, runs, strict=True)
        ],
    }
