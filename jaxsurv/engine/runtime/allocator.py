"""How much of a card JAX takes."""

import os


def take_memory_as_needed() -> None:
    """JAX would take three quarters of a card as it starts, and leave none for other processes.

    This changes nothing once it has started, or if the user has said how much it is to take.
    """
    if not any(map(os.environ.get, ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"))):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
