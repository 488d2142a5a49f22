"""Running a batch's chunks on several threads. Chunks are independent, so the result does not depend on that."""

import collections
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from .devices import CORES

_GLANCE = 0.05  # seconds between two looks at the clock, while waiting
_helpers = ThreadPoolExecutor(max(CORES - 1, 1), "jaxmoo-chunks")


def wait_for(futures: Sequence[Future], check: Callable[[], None]) -> None:
    """Wait in a way that Ctrl-C, or an error from `check`, can end."""
    while wait(futures, _GLANCE).not_done:
        check()


def abandonable(work: Callable[[], None], check: Callable[[], None]) -> None:
    """Run `work` in a thread that is left behind if the wait is ended, since a compiled call cannot be stopped."""
    done: Future = Future()

    def run() -> None:
        try:
            work()
            done.set_result(None)
        except BaseException as error:
            done.set_exception(error)

    threading.Thread(target=run, name="jaxmoo-call", daemon=True).start()
    wait_for([done], check)
    done.result()


def run_all(
    count: int, work: Callable[[int], None], threads: int, scope: Callable[[], Any], check: Callable[[], None]
) -> None:
    """Call `work` on 0, 1, … in this thread and in helpers, all of which enter `scope` first.

    This thread calls `check` between its chunks. If that raises, the chunks that have begun still end.
    """
    waiting = collections.deque(range(count))

    def take(between: Callable[[], None]) -> None:
        with scope():
            while True:
                try:
                    chunk = waiting.popleft()
                except IndexError:
                    return
                work(chunk)
                if waiting:
                    between()

    helpers = [_helpers.submit(take, lambda: None) for _ in range(min(threads, count) - 1)]
    try:
        take(check)
    finally:
        waiting.clear()
        helpers = [helper for helper in helpers if not helper.cancel()]
        if helpers:
            wait(helpers)
    for helper in helpers:
        helper.result()
