"""Keep a fit's later work on the devices that it was fitted on."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Protocol, TypeVar

from jaxsurv.engine.devices import Addresses, back_on

Result = TypeVar("Result")


class Placed(Protocol):
    @property
    def _devices(self) -> Addresses: ...


def _on_its_devices(method: Callable[..., Result]) -> Callable[..., Result]:
    @wraps(method)
    def placed(self: Placed, *arguments: object, **options: object) -> Result:
        if not (devices := self._devices):
            return method(self, *arguments, **options)
        with back_on(devices):
            return method(self, *arguments, **options)

    vars(placed)["placed"] = True
    return placed


def keep_to_devices(cls: type) -> None:
    """Make every public method run where the fit did."""
    for name, method in inspect.getmembers_static(cls, inspect.isfunction):
        if (not name.startswith("_") or name == "_check_nests") and "placed" not in vars(method):
            setattr(cls, name, _on_its_devices(method))
