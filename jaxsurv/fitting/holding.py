"""How a fit holds its rows: on the devices that it was fitted on, and asleep in a pickle."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, NamedTuple, Self

import jax

from jaxsurv.engine.devices import Addresses, back_on
from jaxsurv.engine.newton import Solution
from jaxsurv.fitting.pickling import Dormant
from jaxsurv.fitting.task import Task

# The fields that hold the rows. An unpickled fit makes them again when it first needs them.
_WORKING_STATE = ("_fitting", "_baselines")


class Fitting(NamedTuple):
    task: Task
    solution: Solution


def _on_its_devices(method: Callable[..., object]) -> Callable[..., object]:
    @wraps(method)
    def placed(self: "HoldsRows", *arguments: object, **options: object) -> object:
        if not (devices := self._devices):
            return method(self, *arguments, **options)
        with back_on(devices):
            return method(self, *arguments, **options)

    return placed


class HoldsRows:
    _fitting: Fitting | None

    def __init_subclass__(cls) -> None:
        """Make every public method run where the fit did."""
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and (not name.startswith("_") or name == "_check_nests"):
                setattr(cls, name, _on_its_devices(method))

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: object) -> Self:
        """Nothing in a fit can be changed, so a copy may share it all."""
        return self.__copy__()

    def __getstate__(self) -> dict[str, object]:
        state = vars(self).copy()
        if "_dormant" in state:
            return {name: part for name, part in state.items() if name not in _WORKING_STATE}
        if self._fitting is None:
            return state
        task, solution = self._fitting
        task = replace(task, start_point=None)
        if task.sample.scanned:  # nothing can be evaluated without its files
            task, solution = replace(task, objective=None), replace(solution, point=None)  # type: ignore[arg-type]
        working = {name: state.pop(name) for name in _WORKING_STATE if name in state}
        with back_on(task.devices):
            dormant = Dormant(working | {"_fitting": Fitting(task, solution)})
        return state | {"_dormant": (dormant, task.devices)}

    if not TYPE_CHECKING:  # which would then accept any attribute

        def __getattr__(self, name: str) -> object:
            if name in _WORKING_STATE and (asleep := vars(self).get("_dormant")):
                with back_on(asleep[1]), jax.enable_x64(True):
                    vars(self).update(asleep[0].wake())
                vars(self).pop("_dormant", None)
            return object.__getattribute__(self, name)

    @property
    def _devices(self) -> Addresses:
        if asleep := vars(self).get("_dormant"):
            return asleep[1]
        return () if self._fitting is None else self._fitting.task.devices
