"""Lay out a command's result for a terminal."""

from pathlib import Path
from typing import Any

from rbl.checks import printable

_LONGEST_NAME = 120
_ATTACKS = {"huge": "huge values", "flip": "sign flips", "stealth": "stealthy values"}
_ESTIMATORS = {
    "sampled": "the paper's sampled filter",
    "least_squares": "least squares in every row, so none is robust",
}


def render(result: dict[str, Any]) -> str:
    """Return a few lines on the setting, then one row for each policy."""
    settings, environment = result["settings"], result["environment"]
    first, count = settings["seed"], settings["seeds"]
    seeds = f"seed {first}" if count == 1 else f"mean of seeds {first} to {first + count - 1}"
    facts = {"data": _data(environment)}
    if best := environment.get("best_arm"):
        name = printable(best["name"], _LONGEST_NAME)
        facts["best arm"] = f"{name} (mean {environment['best_mean']:.4g})"
    facts["privacy"] = _privacy(settings)
    facts["attack"] = _attack(settings)
    if settings["estimator"] != "filter":
        facts["fit"] = _ESTIMATORS[settings["estimator"]]
    facts["run"] = f"{_count(settings['horizon'], 'pull')}, {seeds}, {result['backend']} backend"
    lines = [f"{label + ':':<10}{printable(fact)}" for label, fact in facts.items()]
    return "\n".join([*lines, "", *_table(result["policies"], count, "file" in environment)])


def title(result: dict[str, Any]) -> str:
    """Return the setting in one sentence, for a plot."""
    settings = result["settings"]
    data = _data(result["environment"])
    return f"{data}. Privacy: {_privacy(settings)}. Attack: {_attack(settings)}."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _data(environment: dict[str, Any]) -> str:
    if "file" not in environment:
        arms = _count(environment["arms"], "random arm")
        return f"{arms}, dimension {environment['dimension']:,}, noise {environment['noise']:g}"
    rows = _count(environment["rows"], "row")
    if blank := environment["blank_rewards"]:
        rows += f" (and {blank:,} with a blank reward)"
    arms = f"{_count(environment['arms'], 'arm')} of {' | '.join(environment['factors'])}"
    return f"{environment['reward']} in {Path(environment['file']).name}, {rows}, {arms}"


def _privacy(settings: dict[str, Any]) -> str:
    reports = "one report per " + (
        "pull" if settings["clients"] == "per_reward" else "arm and batch"
    )
    if settings["epsilon"] is None:
        return f"none, {reports}"
    name = "Laplace" if settings["mechanism"] == "laplace" else "randomized response"
    low, high = settings["bounds"]
    return f"{name} at epsilon {settings['epsilon']:g} on [{low:g}, {high:g}], {reports}"


def _attack(settings: dict[str, Any]) -> str:
    if settings["attack"] == "none":
        return "none"
    target = "reports" if settings["stage"] == "after" else "rewards"
    return f"{_ATTACKS[settings['attack']]} in {100 * settings['contamination']:g}% of {target}"


def _table(policies: dict[str, Any], seeds: int, same_arms: bool) -> list[str]:
    rows = [_row(name, policy, seeds, same_arms) for name, policy in policies.items()]
    columns = {heading: [heading, *(row[heading] for row in rows)] for heading in rows[0]}
    padded = [
        [
            cell.ljust(max(map(len, cells)))
            if heading in ("policy", "chosen arm", "most often chosen")
            else cell.rjust(max(map(len, cells)))
            for cell in cells
        ]
        for heading, cells in columns.items()
    ]
    return ["  ".join(cells).rstrip(" ") for cells in zip(*padded, strict=True)]


def _row(name: str, policy: dict[str, Any], seeds: int, same_arms: bool) -> dict[str, str]:
    row = {"policy": name, "regret": _amount(policy["regret"])}
    if seeds > 1:
        row["95% interval"] = " to ".join(map(_amount, policy["interval"]))
    row["corrupted"] = f"{policy['corrupted']:,.0f}"
    row["removed"] = f"{policy['removed']:,.0f}"
    row["time"] = f"{1000 * policy['seconds']:,.0f} ms"
    # Labels come last, so that wide or right-to-left text cannot disturb the other columns.
    arm = policy["chosen_arm"] and printable(policy["chosen_arm"]["name"], _LONGEST_NAME)
    if seeds > 1:
        row["found best"] = f"{policy['found_best']} of {seeds}"
        if same_arms:
            row["most often chosen"] = arm or "none"
    elif arm is None:
        row["chosen arm"] = "none"
    else:
        gap = policy["runs"][0]["gap"]
        row["chosen arm"] = f"{arm} ({f'{gap:.2g} below the best' if gap else 'the best'})"
    return row


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e15 else f"{value:.3g}"
