"""Progress bars, shown on a terminal once work has lasted a moment."""

import threading
from types import TracebackType

from tqdm import tqdm

from gadgets.stages.model import Observer, Solved, Task

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Progress(Observer):
    def __init__(self, images: int = 1) -> None:
        self.images, self._solved = images, 0.0
        self._bar: tqdm | None = None
        self._label = ""
        self._lock = threading.Lock()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.close()

    def calibrating(self, done: int, total: int) -> None:
        self._show("Calibrating", done, total)

    def searching(self, done: int, total: int) -> None:
        self._show("Searching for the delay", done, total)

    def iterated(self, task: Task, iteration: int) -> None:
        self._show("Solving", self._solved, self.images, f"{task.index}, iteration {iteration}")

    def solved(self, solved: Solved) -> None:
        self._solved += 1 / solved.index.one_of
        self._show("Solving", self._solved, self.images)

    def _show(self, label: str, done: float, total: int, detail: str = "") -> None:
        with self._lock:
            if self._bar is None or label != self._label:
                if self._bar is not None:
                    self._bar.close()
                self._label = label
                self._bar = tqdm(desc=label, bar_format=_FORMAT, delay=0.3, miniters=0, leave=False, disable=None)
            self._bar.total = max(done, total)
            self._bar.set_postfix_str(detail, refresh=False)
            self._bar.update(done - self._bar.n)
