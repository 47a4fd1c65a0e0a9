"""A sign of life from anything that runs for long, where somebody may be watching."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_SIGNS = 0.5


class _Clock(threading.Thread):
    """Shows the time that a task has taken, and its steps, on one line that it clears at the end."""

    def __init__(self, task: str) -> None:
        super().__init__(daemon=True)
        self.task, self.n_steps, self._has_ended = task, 0, threading.Event()

    def run(self) -> None:
        if self._has_ended.wait(QUIET_SECONDS):
            return
        seconds, line = QUIET_SECONDS, ""
        while not self._has_ended.is_set():
            line = f"{self.task}: {seconds:.0f} s" + (f", step {self.n_steps:,}" if self.n_steps else "")
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
            self._has_ended.wait(_SECONDS_BETWEEN_SIGNS)
            seconds += _SECONDS_BETWEEN_SIGNS
        print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    def end(self) -> None:
        """Stop, and wait until the line is clear."""
        self._has_ended.set()
        self.join()


_current: ContextVar[_Clock | None] = ContextVar("clock", default=None)


def _is_watched() -> bool:
    """A terminal or a notebook is; a log file is not."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(task: str, is_wanted: bool = True) -> Iterator[None]:
    """Show a task's progress after two seconds, unless it is part of another."""
    if not is_wanted or _current.get() is not None or not _is_watched():
        yield
        return
    clock = _Clock(task)
    token = _current.set(clock)
    clock.start()
    try:
        yield
    finally:
        clock.end()
        _current.reset(token)


def count_step() -> None:
    """Count a step of the task that is being shown."""
    if (clock := _current.get()) is not None:
        clock.n_steps += 1


def give_way() -> None:
    """End what is being shown, for a bar that knows how much is left."""
    if (clock := _current.get()) is not None:
        clock.end()
