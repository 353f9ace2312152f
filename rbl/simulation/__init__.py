"""Play policies against synthetic or replayed rewards, under attack and over many seeds."""

from rbl.simulation._attacks import Attack, Interception
from rbl.simulation._crowd import Crowd
from rbl.simulation._environments import BinaryEnvironment, Environment, LinearEnvironment
from rbl.simulation._outcome import Outcome
from rbl.simulation._range_check import RangeCheck
from rbl.simulation._replay import ReplayEnvironment
from rbl.simulation._runner import Run, run
from rbl.simulation._study import Study, compare
from rbl.simulation._uniform import Uniform

__all__ = [
    "Attack",
    "BinaryEnvironment",
    "Crowd",
    "Environment",
    "Interception",
    "LinearEnvironment",
    "Outcome",
    "RangeCheck",
    "ReplayEnvironment",
    "Run",
    "Study",
    "Uniform",
    "compare",
    "run",
]
