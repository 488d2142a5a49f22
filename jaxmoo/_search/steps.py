"""What the search asks of a kind of step."""

from typing import NamedTuple, Protocol

import numpy as np

from .._engine import Cloud, Engine
from .beams import Entries, State
from .levels import Level


class Rays(NamedTuple):
    """The rays between the ends, in units where the known front spans the unit box."""

    anchors: np.ndarray  # (k, m)
    tilts: np.ndarray  # (k, m) weights, for a kind of step that does not find its own
    reaches: np.ndarray  # (k,) how far from its anchor a ray acts as that weighted sum


class Steps(Protocol):
    """The search keeps the rays, their beams and the queue; this solves entries and thinks of new ones."""

    engine: Engine
    levels: list[Level]
    margin: float  # a gain in t below this is not worth a move
    handicap: float  # by which a newcomer must beat a beam, or equal supports would displace each other for ever

    def rays(self, known: np.ndarray, found: np.ndarray, number: int, rng: np.random.Generator) -> Rays:
        """For a level, from the values of the last level's leaders and of all points found."""

    def chosen(self, state: State, level: Level) -> np.ndarray:
        """A mask of the queue's entries that this round solves."""

    def solve(self, state: State, new: Entries, level: Level, rng: np.random.Generator) -> tuple[State, Entries]:
        """The entries that ended in this round, without those that failed."""

    def moves(self, state: State, parents: Entries, level: Level, rng: np.random.Generator) -> Entries:
        """Candidates near some new members of the beams."""

    def shakes(self, state: State, best: Entries, elite: Entries, level: Level, rng: np.random.Generator) -> Entries:
        """Candidates further off, for the rays that these leaders hold."""

    def with_ends(self, state: State) -> State:
        """A level that is done, with whatever it takes to know the front's extent."""

    def result(self, state: State, found: Cloud) -> tuple[Cloud, bool]:
        """The front, and whether its points are stationary."""
