"""All that a fit keeps of its rows."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import jax

from jaxsurv.engine.devices import back_on
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.engine.protocols import Evaluation
from jaxsurv.fitting.pickling import Dormant
from jaxsurv.fitting.task import Task


class FittedRows:
    """The task, its solution, and any `analysis` by which a model works out more on demand.

    From a pickle they are made again when they are first needed.
    """

    def __init__(self, task: Task, solution: Solution, analysis: Any = None) -> None:
        self.devices, self.scanned = task.devices, task.sample.scanned
        self._dormant: Dormant | None = None
        self._parts = task, solution, analysis

    @cached_property
    def _parts(self) -> Any:
        assert self._dormant is not None
        with back_on(self.devices), jax.enable_x64(True):
            return self._dormant.wake()

    @property
    def task(self) -> Task:
        return self._parts[0]

    @property
    def solution(self) -> Solution:
        return self._parts[1]

    @property
    def analysis(self) -> Any:
        return self._parts[2]

    @property
    def evaluation(self) -> Evaluation:
        """The likelihood at the estimate."""
        return unpenalised(self.solution.point)

    def analysed_by(self, analysis: Any) -> Self:
        """Complete it, while the fit is being made. Frailties hold on to this very object."""
        self._parts = self.task, self.solution, analysis
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        dormant = self._dormant
        if dormant is None:
            task, solution = replace(self.task, start_point=None), self.solution
            if self.scanned:  # nothing can be evaluated without its files
                task, solution = replace(task, objective=None), replace(solution, point=None)  # type: ignore[arg-type]
            with back_on(self.devices):
                dormant = Dormant((task, solution, self.analysis))
        return {"devices": self.devices, "scanned": self.scanned, "_dormant": dormant}
