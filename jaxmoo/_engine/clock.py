"""The time limit and Ctrl-C, and what keeps the processes of one run in step."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._common import Status, log
from .._inputs import checks
from .devices import Placement

_GRACE = 5.0  # seconds past the time limit that a call may take, if the run has no front without it


class Stop(Exception):
    """Raised between compiled calls to end a run early."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Clock:
    """Several processes each run the host's algebra, which other processors may round differently.

    So whenever they meet, they compare a token of what they are about to do. If those differ, each goes on with its
    own devices, and in the end all take the leader's result.
    """

    def __init__(self, time_limit: float | None, placement: Placement) -> None:
        unlimited = time_limit is None or time_limit == math.inf
        self.began = time.perf_counter()
        self.seconds = math.inf if unlimited else 0.0 if time_limit == 0 else checks.positive(time_limit, "time_limit")
        self.placement = self._everyone = placement
        self.watching = True
        self.interrupted = False

    def remaining(self) -> float:
        """Seconds until the time limit."""
        return self.seconds - (time.perf_counter() - self.began)

    def any(self, flags: Sequence[bool], token: int = 0) -> list[bool]:
        """Whether each of one or two flags is set in any process."""
        if not self.placement.shared:
            return list(flags)
        told = self.placement.exchanged(np.array([token, *flags, False][:3], np.uint32))
        if (told[:, 0] != token).any():
            log.info("The processes round differently, so each goes on alone, and all will take the first one's front.")
            self.placement = self.placement.alone()
            return list(flags)
        return told[:, 1 : 1 + len(flags)].any(axis=0).tolist()

    def check(self, token: int = 1) -> None:
        """Raise `Stop` if any process has run out of time or been interrupted."""
        interrupted, late = self.any([self.interrupted, self.remaining() <= 0] if self.watching else [False] * 2, token)
        if interrupted or late:
            raise Stop(Status.interrupted if interrupted else Status.time_limit)

    def check_alone(self) -> None:
        """`check` in the middle of a wait, which several processes do not reach together."""
        if not self.placement.shared:
            self.check()

    def waiting(self) -> Callable[[], None]:
        """A check for the wait on a call that starts now."""
        deadline = time.perf_counter() + max(self.seconds - (time.perf_counter() - self.began), 0) + _GRACE

        def check() -> None:
            self.check_alone()
            if not self.watching and time.perf_counter() > deadline:
                raise TimeoutError(
                    "The objectives did not return within the time limit, so there is no front. If they hold a loop "
                    "that may not end, limit its steps; otherwise allow more time."
                )

        return check

    @contextlib.contextmanager
    def unwatched(self) -> Iterator[None]:
        """A block that the time limit does not cut."""
        before, self.watching = self.watching, False
        try:
            yield
        finally:
            self.watching = before

    def leaders(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The first process's version of some arrays, which may differ in their first axes."""
        if not self._everyone.shared:
            return list(arrays)
        self.any([False], token=2)  # one that is still at work learns here that it is alone
        lengths = self._everyone.exchanged(np.array(list(map(len, arrays)), np.uint32))[0]
        own = [np.resize(array, (length, *array.shape[1:])) for array, length in zip(arrays, lengths)]
        words = [self._everyone.exchanged(np.append(array.ravel().view(np.uint32), np.uint32(0)))[0] for array in own]
        return [part[:-1].copy().view(array.dtype).reshape(array.shape) for part, array in zip(words, own)]
