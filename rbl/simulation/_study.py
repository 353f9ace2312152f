"""Compare policies over many seeds, on any executor."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rbl import checks
from rbl.simulation._attacks import Attack
from rbl.simulation._crowd import Crowd
from rbl.simulation._environments import Environment
from rbl.simulation._outcome import Outcome, summarize
from rbl.simulation._progress import Progress
from rbl.simulation._runner import LABELS, AskTell, Run, play
from rbl.simulation._types import Integers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID_POINTS = 100
_BYTES_PER_RUN = 8000

_Instances = Environment | Callable[..., Environment]
_Task = tuple[Callable[..., AskTell], str, _Instances, int, Attack | None, Crowd | None, int]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `compare`.

    Attributes
    ----------
    outcomes : dict of str to Outcome
        By policy name, in the order given.
    pulls : ndarray of int
        Where the curves are sampled, from 1 to the horizon.
    seeds : tuple of int
    """

    outcomes: dict[str, Outcome]
    pulls: Integers
    seeds: tuple[int, ...]

    def plot(self, path: str | os.PathLike[str] | None = None, *, title: str = "") -> "Figure":
        """Draw regret and surviving arms, and return the figure. Needs matplotlib.

        Parameters
        ----------
        path : path-like, optional
            Where to save it. The extension sets the format.
        title : str
            Drawn as plain text, like the policies' names.
        """
        from rbl.simulation._plot import draw

        return draw(self.outcomes, self.pulls, path, title)

    def __repr__(self) -> str:
        regrets = ", ".join(f"{name!r}: {o.regret:.6g}" for name, o in self.outcomes.items())
        return f"Study(seeds={len(self.seeds)}, regret={{{regrets}}})"


def compare(
    policies: Mapping[str, Callable[..., AskTell]],
    environment: Environment | Callable[..., Environment],
    horizon: int,
    *,
    seeds: int | Iterable[int] = 20,
    attack: Attack | None = None,
    sources: Crowd | None = None,
    labels: str | Mapping[str, str] = "given",
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Study:
    """Run each policy once per seed, and return regret curves with intervals.

    A run depends on its seed alone: not on the executor, nor on the other policies and seeds.

    Parameters
    ----------
    policies : mapping of str to callable
        Each is called as ``make(arms, horizon, rng=rng)`` and returns a policy for `run`. A policy
        class will do, with its options set by `functools.partial`.
    environment : Environment or callable
        A callable is called as ``make(rng=rng)``, so that each seed has its own instance, the same
        for every policy.
    horizon : int
    seeds : int or iterable of int
        The seeds; a number n stands for ``range(n)``.
    attack : Attack, optional
    sources : Crowd, optional
        Each seed draws a crowd of its own, the same for every policy.
    labels : str or mapping of str to str
        As for `run`, for all policies or by name. A name left out has "given".
    executor : concurrent.futures.Executor, optional
        By default the runs take turns in this thread. For other processes, the arguments above
        must pickle, and warnings are issued there.
    progress : bool, optional
        Show a progress line on standard error. By default it appears on a terminal, after a second.

    Returns
    -------
    Study

    Examples
    --------
    >>> from rbl.simulation import LinearEnvironment, Uniform
    >>> compare({"uniform": Uniform}, LinearEnvironment(np.eye(2), [1.0, 0.5]), 1000, seeds=3)
    Study(seeds=3, regret={'uniform': 250})
    """
    if not isinstance(policies, Mapping) or not all(map(callable, policies.values())):
        raise TypeError("policies must map names to callables that make a policy")
    if not policies:
        raise ValueError("policies is empty")
    if not isinstance(environment, Environment) and not callable(environment):
        raise TypeError("environment must be an Environment or a callable that makes one")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor, got {type(executor).__name__}")
    horizon = checks.integer("horizon", horizon, at_least=1)
    chosen = _seeds(seeds, len(policies))

    players = list(zip(policies.values(), _labels(labels, list(policies)), strict=True))
    tasks = [(*one, environment, horizon, attack, sources, s) for s in chosen for one in players]
    bar = Progress(horizon * len(tasks), progress)
    try:
        if executor is None:
            runs = [_run_seed(*task, bar.advance) for task in tasks]
        else:
            runs = list(_farm_out(executor, tasks, bar))
    finally:
        bar.erase()

    # Even steps serve a linear axis, and geometric steps a logarithmic one.
    steps = [spacing(1, horizon, _GRID_POINTS) for spacing in (np.linspace, np.geomspace)]
    grid = np.unique(np.concatenate(steps).round().astype(np.int64))
    outcomes = {name: summarize(runs[i :: len(policies)], grid) for i, name in enumerate(policies)}
    return Study(outcomes, grid, chosen)


def _labels(labels: str | Mapping[str, str], names: list[str]) -> list[str]:
    if not isinstance(labels, Mapping):
        labels = dict.fromkeys(names, labels)
    if unknown := [name for name in labels if name not in names]:
        raise ValueError(f"labels names {unknown[0]!r}, which is not among the policies")
    return [checks.choice("labels", labels.get(name, "given"), LABELS) for name in names]


def _seeds(seeds: int | Iterable[int], n_policies: int) -> tuple[int, ...]:
    if not isinstance(seeds, Iterable):
        seeds = range(checks.integer("seeds", seeds, at_least=1))
    if isinstance(seeds, range):
        count = len(seeds)
        checks.require_memory(f"a study of {count:,} seeds", count * n_policies * _BYTES_PER_RUN)
    chosen = tuple(checks.integer("each seed", seed, at_most=2**128) for seed in seeds)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError("seeds must hold at least one seed, and none twice")
    return chosen


def _run_seed(
    make_policy: Callable[..., AskTell],
    labels: str,
    instances: _Instances,
    horizon: int,
    attack: Attack | None,
    sources: Crowd | None,
    seed: int,
    advance: Callable[[int], None] | None = None,
) -> Run:
    for_instance, for_policy, for_clients = np.random.default_rng(seed).spawn(3)
    environment = instances if isinstance(instances, Environment) else instances(rng=for_instance)
    if not isinstance(environment, Environment):
        raise TypeError(f"environment must return an Environment, got {type(environment).__name__}")
    policy = make_policy(environment.arms, horizon, rng=for_policy)
    result = play(policy, environment, attack, sources, labels, for_clients, advance)
    if result.pulls[-1] != horizon:
        raise ValueError(f"a policy made {result.pulls[-1]:,} pulls; the horizon is {horizon:,}")
    return result


def _farm_out(executor: Executor, tasks: list[_Task], bar: Progress) -> Iterator[Run]:
    futures: list[Future[Run]] = []
    try:
        for task in tasks:
            futures.append(executor.submit(_run_seed, *task))
        for future in futures:
            result = future.result()
            bar.advance(int(result.pulls[-1]))
            yield result
    except BaseException:
        for future in futures:
            future.cancel()
        raise
