"""Play policies against synthetic or replayed rewards, under attack and over many seeds."""

from rbl.simulation._attacks import Attack, Interception
from rbl.simulation._environments import BinaryEnvironment, Environment, LinearEnvironment
from rbl.simulation._outcome import Outcome
from rbl.simulation._replay import ReplayEnvironment
from rbl.simulation._runner import Run, run
from rbl.simulation._study import Study, compare
from rbl.simulation._uniform import Uniform

__all__ = [
    "Attack",
    "BinaryEnvironment",
    "Environment",
    "Interception",
    "LinearEnvironment",
    "Outcome",
    "ReplayEnvironment",
    "Run",
    "Study",
    "Uniform",
    "compare",
    "run",
]
