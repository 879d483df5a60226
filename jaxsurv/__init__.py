"""Fast, differentiable survival analysis on JAX.

The names in ``__init__.pyi`` are the public interface; they load on first use.
"""

from time import time as _time

from lazy_loader import attach_stub as _attach_stub

__version__ = "0.1.0"
_IMPORTED_AT = _time()  # files that change later may not be the code that is running

__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
