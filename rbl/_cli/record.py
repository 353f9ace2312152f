"""A command's result as plain data: what ``--json`` prints, and what the table is made from."""

import math
import os
from argparse import Namespace
from statistics import fmean, mode
from typing import Any

from rbl._cli.options import CROWD_SPREADS
from rbl.simulation import Environment, Outcome, ReplayEnvironment, Run, Study

JUDGE = "robust Thompson"  # The policy whose verdicts on the sources are printed.
NAMED_BELOW = 0.5  # A source is named if the policy gives it less than this weight.
SUSPECTS_SHOWN = 10

_SETTINGS = (
    "horizon batches rule estimator epsilon mechanism clients attack contamination stage seed "
    "seeds start rate"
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
        names = ("arms", "dimension", "noise", "rewards", "sources", *CROWD_SPREADS)
        return {name: getattr(settings, name) for name in names}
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
        "source": settings.source,
        "sources": len(sample.sources) or None,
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
                "sources": _verdicts(run),
            }
            for seed, run in zip(seeds, runs, strict=True)
        ],
    }


def _verdicts(run: Run) -> dict[str, Any] | None:
    """Set the policy's verdicts beside the truth: every named source, and the next few."""
    if run.sources is None:
        return None
    table, liars = run.sources, set(run.liars)
    columns = zip(table.names, table.reports, table.weight, table.score, strict=True)
    suspects: list[dict[str, Any]] = [
        {
            "name": str(name),
            "reports": int(reports),
            "weight": float(weight),
            "score": float(score) if math.isfinite(score) else None,
            "false": name in liars,
        }
        for place, (name, reports, weight, score) in enumerate(columns)
        if place < SUSPECTS_SHOWN or weight < NAMED_BELOW
    ]
    named = [suspect["false"] for suspect in suspects if suspect["weight"] < NAMED_BELOW]
    return {
        "heard": len(table.names),
        "false": sum(name in liars for name in table.names),
        "named": len(named),
        "named_false": sum(named),
        "suspects": suspects,
    }
