"""The command line's arguments."""

import argparse
import csv
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn

import rbl
from rbl import checks

CROWD_SPREADS = ("sizes", "levels", "tastes")

_NOISE = 0.3
_PLOT_FORMATS = (".png", ".svg", ".pdf")
_DEFAULT = " (default: %(default)s)"


class UsageError(Exception):
    """The arguments are wrong, whatever the data."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the checked settings, or raise `UsageError`."""
    settings = _parser().parse_args(argv)
    _settle_privacy(settings)
    _settle_rewards(settings)
    _settle_sources(settings)
    _settle_attack(settings)
    return settings


def _settle_privacy(settings: argparse.Namespace) -> None:
    if settings.epsilon is None:
        for name in ("mechanism", "bounds"):
            if getattr(settings, name) is not None:
                raise UsageError(f"--{name} sets up privacy, so it needs --epsilon")
    elif settings.mechanism is None:
        settings.mechanism = "laplace"
    if settings.clients == "per_arm" and settings.mechanism == "randomized_response":
        raise UsageError("--clients per_arm needs --mechanism laplace, which privatizes a mean")
    if settings.bounds is not None and settings.bounds[0] >= settings.bounds[1]:
        raise UsageError("--bounds needs LOW below HIGH")


def _settle_rewards(settings: argparse.Namespace) -> None:
    if settings.rewards == "gaussian":
        settings.noise = settings.noise or _NOISE
    elif settings.noise is not None:
        raise UsageError("--noise needs --rewards gaussian; a 0/1 reward's noise follows its mean")


def _settle_sources(settings: argparse.Namespace) -> None:
    for name in CROWD_SPREADS:
        if getattr(settings, name) and settings.sources is None:
            raise UsageError(f"--{name} describes a crowd, so it needs --sources")
    settings.labelled = settings.sources is not None or settings.source is not None
    if settings.labelled and settings.clients == "per_arm":
        raise UsageError("sources need --clients per_reward: an arm's mean has no one source")


def _settle_attack(settings: argparse.Namespace) -> None:
    if settings.attack is None:
        settings.attack = "bury" if settings.labelled else "huge"
    if settings.attack == "none" and (settings.start or settings.rate < 1):
        raise UsageError("--start and --rate describe an attack, so they need --attack")


def _parser() -> _Parser:
    parser = _Parser(
        prog="rbl",
        description="Compare robust bandit policies with least squares and uniform play.",
    )
    parser.add_argument("--version", action="version", version=f"rbl {rbl.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{simulate,replay}")

    about = "play random linear instances; needs no file"
    simulate = commands.add_parser("simulate", help=about, description=about)
    simulate.set_defaults(source=None)
    add = simulate.add_argument_group("instance").add_argument
    add("--arms", type=_whole(1), default=50, metavar="K", help="unit arms" + _DEFAULT)
    add("--dimension", type=_whole(1), default=5, metavar="D", help="features" + _DEFAULT)
    add(
        "--rewards",
        choices=["gaussian", "binary"],
        default="gaussian",
        help="binary rewards are 0 or 1, at rates from 0.1 to 0.9" + _DEFAULT,
    )
    add(
        "--noise",
        type=_real(above=0),
        metavar="SD",
        help=f"standard deviation of a Gaussian reward (default: {_NOISE})",
    )
    add = simulate.add_argument_group("sources").add_argument
    add("--sources", type=_whole(2), metavar="N", help="a crowd of N sends the reports")
    spread: dict[str, Any] = {"type": _real(at_least=0), "default": 0.0, "metavar": "SD"}
    add("--sizes", help="spread of the logarithm of a source's traffic" + _DEFAULT, **spread)
    add("--levels", help="spread of what a source adds on every arm" + _DEFAULT, **spread)
    add("--tastes", help="spread of what a source adds on one arm" + _DEFAULT, **spread)
    _add_shared(simulate, attack=None)

    about = "draw each reward from the real answers in a CSV file"
    replay = commands.add_parser("replay", help=about, description=about)
    replay.set_defaults(rewards=None, noise=None, sources=None, **dict.fromkeys(CROWD_SPREADS))
    add = replay.add_argument_group("table").add_argument
    add("file", metavar="FILE", help="a text table with a header and one row per answer")
    add("--reward", required=True, metavar="COLUMN", help="the column of rewards")
    add(
        "--factors",
        required=True,
        type=_names,
        metavar="A,B,C",
        help="the columns whose levels define the arms",
    )
    add("--source", metavar="COLUMN", help="the column that says who gave each answer")
    add("--encoding", metavar="NAME", help="such as cp1250 (default: detected)")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the rewards' decimal mark, . or , (default: detected)",
    )
    _add_shared(replay, attack="none")
    return parser


def _add_shared(parser: argparse.ArgumentParser, attack: str | None) -> None:
    add = parser.add_argument_group("policies").add_argument
    add("--horizon", type=_whole(1), default=200_000, metavar="T", help="pulls" + _DEFAULT)
    add("--batches", type=_whole(1), metavar="B", help="most batches (default: about log T)")
    add(
        "--rule",
        choices=["adaptive", "certified", "paper"],
        default="adaptive",
        help="when to eliminate an arm" + _DEFAULT,
    )
    add(
        "--estimator",
        choices=["filter", "sampled", "least_squares"],
        default="filter",
        help="how the two robust policies fit the reports" + _DEFAULT,
    )
    add(
        "--baselines",
        action="store_true",
        help="also play plain Thompson behind a range check, and with the liars known "
        "(default: only with sources)",
    )

    add = parser.add_argument_group("privacy").add_argument
    add("--epsilon", type=_real(above=0), metavar="E", help="of each reward (default: no privacy)")
    add("--mechanism", choices=["laplace", "randomized_response"], help="(default: laplace)")
    add(
        "--bounds",
        type=_real(),
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="where the mechanism clips (default: the range of the rewards)",
    )
    add(
        "--clients",
        choices=["per_reward", "per_arm"],
        default="per_reward",
        help="one report per pull, or one per arm and batch" + _DEFAULT,
    )

    add = parser.add_argument_group("attack").add_argument
    add(
        "--attack",
        choices=["none", "huge", "flip", "stealth", "bury", "bury_only", "promote"],
        default=attack,
        help=f"what a false value is (default: {attack or 'huge, or bury with --sources'})",
    )
    add(
        "--start",
        type=_whole(0),
        default=0,
        metavar="B",
        help="the liars are sleepers, honest for this many batches" + _DEFAULT,
    )
    add(
        "--rate",
        type=_real(at_least=0, at_most=1),
        default=1.0,
        metavar="SHARE",
        help="the share of the time that a liar lies" + _DEFAULT,
    )
    add(
        "--contamination",
        type=_real(at_least=0, below=0.25),
        default=0.1,
        metavar="SHARE",
        help="the false share, and the policies' bound on it, below 0.25" + _DEFAULT,
    )
    add(
        "--stage",
        choices=["after", "before"],
        default="after",
        help="replace whole reports after privatizing, or single rewards before" + _DEFAULT,
    )

    add = parser.add_argument_group("runs and output").add_argument
    add("--seed", type=_whole(0), default=0, metavar="S", help="the first seed" + _DEFAULT)
    add("--seeds", type=_whole(1), default=1, metavar="N", help="runs to average" + _DEFAULT)
    add("--json", action="store_true", help="print JSON in place of the table")
    add(
        "--plot",
        type=_picture,
        metavar="FILE",
        help="draw regret and surviving arms as " + ", ".join(_PLOT_FORMATS),
    )


def _numeric(check: Callable[..., float], limits: dict[str, float]) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = int(text) if text.isdecimal() else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected a number, got {text!r}") from None
        try:
            return check("the value", value, **limits)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _whole(at_least: int) -> Callable[[str], float]:
    return _numeric(checks.integer, {"at_least": at_least})


def _real(**limits: float) -> Callable[[str], float]:
    return _numeric(checks.number, limits)


def _names(text: str) -> list[str]:
    """Split at commas, except inside double quotes."""
    return next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))


def _picture(text: str) -> Path:
    """Refuse a plot that cannot be drawn now, not after the runs."""
    path = Path(text)
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise argparse.ArgumentTypeError(f"{text!r} must end in {' or '.join(_PLOT_FORMATS)}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {str(path.parent)!r}")
    if find_spec("matplotlib") is None:
        raise argparse.ArgumentTypeError("plots need matplotlib: install it, or rbl's 'plot' extra")
    return path
