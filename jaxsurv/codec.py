"""Values as JSON, with NumPy arrays beside it, for saved models and for what hosts exchange.

What JSON lacks is written as ``{"$": kind, "value": content}``. Reading runs no code but the
makers of the kinds that the reader lists.
"""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Makers = Mapping[str, Callable[[Any], Any]]
_MAKERS: Makers = {"float": float, "pairs": dict, "tuple": tuple}


class Tagged(NamedTuple):
    kind: str
    content: object


def encode(value: object, simplify: Callable[[Any], Any], arrays: list[np.ndarray]) -> Any:
    """Give what `json.dumps` takes, and add the value's arrays to `arrays`.

    `simplify` turns any value into a plain one, a container, an array or a `Tagged`.
    """

    def walk(given: object) -> Any:
        value = simplify(given)
        if isinstance(value, Tagged):
            return {"$": value.kind, "value": walk(value.content)}
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"$": "array", "value": len(arrays) - 1}
        if isinstance(value, float) and not math.isfinite(value):
            return {"$": "float", "value": repr(value)}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key != "$" for key in value):
                return {key: walk(item) for key, item in value.items()}
            return {"$": "pairs", "value": [walk(list(pair)) for pair in value.items()]}
        if isinstance(value, list | tuple):
            items = [walk(item) for item in value]
            return {"$": "tuple", "value": items} if isinstance(value, tuple) else items
        return value

    return walk(value)


def decode(text: bytes, makers: Makers) -> Any:
    """`makers` includes one for ``array``, which is given the array's number."""
    known = {**_MAKERS, **makers}
    return json.loads(
        text, object_hook=lambda item: known[item["$"]](item["value"]) if "$" in item else item
    )
