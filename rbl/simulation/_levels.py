"""Number the combinations of factor levels, and refuse too many as soon as they appear."""

from collections.abc import Sequence

import numpy as np

from rbl.simulation._cells import quoted
from rbl.simulation._types import Floats

MAX_ARMS = 10_000
MAX_LEVELS = 200


class Combinations:
    """The distinct rows of some factors, numbered in order of first appearance."""

    def __init__(self, factors: Sequence[str]) -> None:
        self._factors = factors
        self._numbers: dict[tuple[str, ...], int] = {}
        self._codes: list[dict[str, int]] = [{} for _ in factors]

    @property
    def levels(self) -> tuple[tuple[str, ...], ...]:
        """The combinations, by number."""
        return tuple(self._numbers)

    def number(self, levels: tuple[str, ...]) -> int:
        """Return the number of a combination, adding it if it is new."""
        if (known := self._numbers.get(levels)) is not None:
            return known
        for codes, level in zip(self._codes, levels, strict=True):
            codes.setdefault(level, len(codes))
        sizes = [len(codes) for codes in self._codes]
        if sum(sizes) > MAX_LEVELS:
            self._refuse(f"have more than {MAX_LEVELS} levels in all", sizes)
        if len(self._numbers) == MAX_ARMS:
            self._refuse(f"make more than {MAX_ARMS:,} arms", sizes)
        return self._numbers.setdefault(levels, len(self._numbers))

    def one_hot(self) -> Floats:
        """Return one row per combination and one column per level."""
        return np.hstack(
            [
                np.eye(len(codes))[[codes[level] for level in column]]
                for codes, column in zip(self._codes, zip(*self._numbers, strict=True), strict=True)
            ]
        )

    def _refuse(self, excess: str, sizes: list[int]) -> None:
        widest = self._factors[sizes.index(max(sizes))]
        raise ValueError(
            f"the factors {excess}, which is the limit; {quoted(widest)} has at least "
            f"{max(sizes)} levels, so leave it out or group its values"
        )
