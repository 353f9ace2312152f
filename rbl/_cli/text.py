"""Lay out a command's result for a terminal."""

from pathlib import Path
from typing import Any

from rbl._cli.options import CROWD_SPREADS
from rbl._cli.record import JUDGE, NAMED_BELOW, SUSPECTS_SHOWN
from rbl.checks import printable

_LONGEST_NAME = 120
_CAUTION = "A low weight means unusual, not proven false."
_TEXT_COLUMNS = ("policy", "chosen arm", "most often chosen", "truth", "source")
_ATTACKS = {
    "huge": "huge values",
    "flip": "sign flips",
    "stealth": "stealthy values",
    "bury": "possible values (lowest on the top arms, highest elsewhere)",
    "bury_only": "possible values (lowest on the top arms, honest elsewhere)",
    "promote": "possible values (highest on a middling arm, lowest elsewhere)",
}
_ESTIMATORS = {
    "sampled": "the paper's sampled filter",
    "least_squares": "least squares in every row, so none is robust",
}


def render(result: dict[str, Any]) -> str:
    """Return a few lines on the setting, one row for each policy, and the suspect sources."""
    settings, environment = result["settings"], result["environment"]
    first, count = settings["seed"], settings["seeds"]
    seeds = f"seed {first}" if count == 1 else f"mean of seeds {first} to {first + count - 1}"
    facts = {"data": _data(environment)}
    if best := environment.get("best_arm"):
        name = printable(best["name"], _LONGEST_NAME)
        facts["best arm"] = f"{name} (mean {environment['best_mean']:.4g})"
    if environment["sources"]:
        facts["sources"] = _sources(environment)
    facts["privacy"] = _privacy(settings)
    facts["attack"] = _attack(result)
    if settings["estimator"] != "filter":
        facts["fit"] = _ESTIMATORS[settings["estimator"]]
    facts["run"] = f"{_count(settings['horizon'], 'pull')}, {seeds}, {result['backend']} backend"
    lines = [f"{label + ':':<10}{printable(fact)}" for label, fact in facts.items()]
    policies = result["policies"]
    rows = [_row(name, policy, count, "file" in environment) for name, policy in policies.items()]
    lines += ["", *_table(rows)]
    if verdicts := policies[JUDGE]["runs"][0]["sources"]:
        lines += ["", *_suspects(verdicts, first if count > 1 else None)]
    return "\n".join(lines)


def title(result: dict[str, Any]) -> str:
    """Return the setting in one sentence, for a plot."""
    settings = result["settings"]
    data = _data(result["environment"])
    return f"{data}. Privacy: {_privacy(settings)}. Attack: {_attack(result)}."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _data(environment: dict[str, Any]) -> str:
    if "file" not in environment:
        arms = _count(environment["arms"], "random arm")
        noise = "0/1 rewards" if environment["noise"] is None else f"noise {environment['noise']:g}"
        return f"{arms}, dimension {environment['dimension']:,}, {noise}"
    rows = _count(environment["rows"], "row")
    if blank := environment["blank_rewards"]:
        rows += f" (and {blank:,} with a blank reward)"
    arms = f"{_count(environment['arms'], 'arm')} of {' | '.join(environment['factors'])}"
    return f"{environment['reward']} in {Path(environment['file']).name}, {rows}, {arms}"


def _sources(environment: dict[str, Any]) -> str:
    if "file" in environment:
        return f"{environment['sources']:,} in the column {environment['source']}"
    spreads = [f"{name} {environment[name]:g}" for name in CROWD_SPREADS if environment[name]]
    differences = f"with the spreads: {', '.join(spreads)}" if spreads else "all alike"
    return f"{environment['sources']:,}, {differences}"


def _privacy(settings: dict[str, Any]) -> str:
    reports = "one report per " + (
        "pull" if settings["clients"] == "per_reward" else "arm and batch"
    )
    if settings["epsilon"] is None:
        return f"none, {reports}"
    name = "Laplace" if settings["mechanism"] == "laplace" else "randomized response"
    low, high = settings["bounds"]
    return f"{name} at epsilon {settings['epsilon']:g} on [{low:g}, {high:g}], {reports}"


def _attack(result: dict[str, Any]) -> str:
    settings = result["settings"]
    if settings["attack"] == "none":
        return "none"
    target = "reports" if settings["stage"] == "after" else "rewards"
    share = f"{100 * settings['contamination']:g}% of {target}"
    place = f"from sources that send {share}" if result["environment"]["sources"] else f"in {share}"
    words = [f"{_ATTACKS[settings['attack']]} {place}"]
    if settings["rate"] < 1:
        words.append(f"{100 * settings['rate']:g}% of the time")
    if settings["start"]:
        words.append(f"from batch {settings['start'] + 1:,} on")
    return ", ".join(words)


def _suspects(verdicts: dict[str, Any], seed: int | None) -> list[str]:
    """Return how well the policy told the sources apart, and its most suspect ones."""
    named, caught = verdicts["named"], verdicts["named_false"]
    lead = "" if seed is None else f"With seed {seed}, "
    lead += f"{JUDGE} gave {named:,} of {_count(verdicts['heard'], 'source')}"
    lead += f" a weight below {NAMED_BELOW}"
    if verdicts["false"]:
        lead += f": {caught:,} of the {verdicts['false']:,} false, and {named - caught:,} honest"
    rows = [
        {
            "weight": f"{suspect['weight']:.2f}",
            "score": "" if suspect["score"] is None else _amount(suspect["score"]),
            "reports": f"{suspect['reports']:,}",
            **({"truth": "false" if suspect["false"] else "honest"} if verdicts["false"] else {}),
            "source": printable(suspect["name"], _LONGEST_NAME),
        }
        for suspect in verdicts["suspects"][:SUSPECTS_SHOWN]
    ]
    if not rows:
        return [f"{lead}."]
    return [f"{lead}. The most suspect:", *_table(rows), _CAUTION]


def _table(rows: list[dict[str, str]]) -> list[str]:
    columns = {heading: [heading, *(row[heading] for row in rows)] for heading in rows[0]}
    padded = [
        [
            cell.ljust(max(map(len, cells)))
            if heading in _TEXT_COLUMNS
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
