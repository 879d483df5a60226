"""One way to call a user's function, or a module of Flax NNX, Flax Linen or Equinox.

None of those libraries is imported: whoever holds one of their modules has done that.
"""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.engine.named_vector import Names, call_with_names
from jaxsurv.engine.protocols import PyTree
from jaxsurv.errors import DataError, warn

# The usual names of the switch between modes, with its value in training.
_MODES = dict(
    train=True,
    training=True,
    is_training=True,
    deterministic=False,
    use_running_average=False,
    inference=False,
)
_ROWS = "batch"


class Weights(NamedTuple):
    trained: PyTree  # all that the optimiser sees
    state: PyTree  # what the network updates by itself


def modules_in(library: str, tree: PyTree, kind: str = "Module") -> list[Any]:
    if library not in sys.modules:
        return []
    base = getattr(sys.modules[library], kind)
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, base))
    return [node for node in nodes if isinstance(node, base)]


def is_module(model: object, *libraries: str) -> bool:
    return any(own is model for library in libraries for own in modules_in(library, model))


def is_float(leaf: object) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def _accepted(function: Any) -> dict[str, Any]:
    """Give the named arguments that are still open, with their defaults."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    bound = function.keywords if isinstance(function, partial) else {}
    return {name: own.default for name, own in parameters.items() if name not in bound}


def _options(function: Any, training: bool, key: Array) -> dict[str, Any]:
    accepted, empty = _accepted(function), inspect.Parameter.empty
    options: dict[str, Any] = {
        name: value == training
        for name, value in _MODES.items()
        if name in accepted and (accepted[name] is empty or isinstance(accepted[name], bool | None))
    }
    default = accepted.get("key", "")
    return options | ({"key": key} if default is empty or isinstance(default, Array | None) else {})


@dataclass(frozen=True, eq=False)
class Network:
    model: Any
    by_row: bool  # whether it is written for one row
    axis: Any  # the name of the rows' axis, over which such a network may average
    names: Names | None = dataclasses.field(default=None, kw_only=True)  # of a function's columns

    @property
    def is_function(self) -> bool:
        return self.by_row and self.model is not _itself and not isinstance(self, _Linen)

    def _apply(self, params: PyTree, x: PyTree, **options: Any) -> Any:
        if self.names is None:
            return self.model(params, x, **options)
        function = partial(self.model, **options) if options else self.model
        return call_with_names(function, self.names, params, x)

    def call(self, weights: Weights, x: PyTree, key: Array, training: bool) -> tuple[Array, PyTree]:
        """Give the output and the next state."""
        raise NotImplementedError

    def as_given(self, weights: Weights) -> tuple[PyTree, PyTree]:
        """Give the user's `params`, in evaluation mode, and any `state` beside them."""
        raise NotImplementedError

    def __call__(
        self, weights: Weights, x: PyTree, key: Array, training: bool
    ) -> tuple[Array, PyTree]:
        if not self.by_row:
            return self.call(weights, x, key, training)
        keys = jax.random.split(key, len(jax.tree.leaves(x)[0]))
        one = partial(self.call, weights, training=training)
        scores, states = jax.vmap(one, axis_name=self.axis)(x, keys)
        return scores, jax.tree.map(lambda leaf: leaf[0], states)


def _itself(module: Any, x: PyTree, **options: Any) -> Any:
    return module(x, **options)


@dataclass(frozen=True, eq=False)
class _Function(Network):
    """A function of any pytree, or an Equinox module, which is both."""

    structure: Any
    fixed: dict[int, Any]
    switches: bool  # between Equinox's modes

    def _params(self, trained: PyTree, training: bool) -> PyTree:
        moving, places = iter(jax.tree.leaves(trained)), range(self.structure.num_leaves)
        params = self.structure.unflatten(
            [self.fixed[at] if at in self.fixed else next(moving) for at in places]
        )
        if self.switches:
            return sys.modules["equinox"].nn.inference_mode(params, not training)
        return params

    def call(self, weights: Weights, x: PyTree, key: Array, training: bool) -> tuple[Array, PyTree]:
        params = self._params(weights.trained, training)
        options = _options(params.__call__ if self.model is _itself else self.model, training, key)
        if weights.state is None:
            return self._apply(params, x, **options), None
        # Equinox's states can be used only once, so it gets a copy.
        state = jax.tree.map(lambda leaf: leaf, weights.state)
        return self._apply(params, x, state=state, **options)

    def as_given(self, weights: Weights) -> tuple[PyTree, PyTree]:
        return self._params(weights.trained, False), weights.state


def _function(model: Any, init: PyTree, state: PyTree) -> tuple[Network, Weights]:
    leaves, structure = jax.tree.flatten(init)
    # Running statistics are no parameters; nor is a rate of dropout.
    held = set()
    if isinstance(init, Mapping) and {"params", "batch_stats"} <= set(init):
        paths = jax.tree_util.tree_leaves_with_path(init)
        held = {at for at, (path, _) in enumerate(paths) if path[0].key != "params"}
        warn(
            "Through a function, `batch_stats` cannot be updated, and stay as they are. To train "
            "them as Flax does, pass the module itself as `model`."
        )
    layers = _equinox_layers(init)
    rates = {id(v) for own in layers for v in vars(own).values() if isinstance(v, float)}
    numbers = (lambda leaf: True) if model is _itself else (lambda leaf: id(leaf) in rates)
    fixed = {
        at: leaf
        for at, leaf in enumerate(leaves)
        if at in held or not is_float(leaf) or (isinstance(leaf, float) and numbers(leaf))
    }
    trained = jax.tree.unflatten(
        structure, [None if at in fixed else v for at, v in enumerate(leaves)]
    )
    keyed = model is _itself or "key" in _accepted(model)
    dropping = any(type(own).__name__ == "Dropout" and not own.inference for own in layers)
    if dropping and not keyed:
        warn("`model` takes no `key`, so dropout has one fixed mask. Give it that argument.")
    axis = next((own.axis_name for own in layers if type(own).__name__ == "BatchNorm"), _ROWS)
    switches = bool(modules_in("equinox", init)) and (keyed or state is not None)
    return _Function(model, True, axis, structure, fixed, switches), Weights(trained, state)


def _equinox_layers(tree: PyTree) -> list[Any]:
    """Find Equinox's own layers, at any depth."""
    found = []
    for module in modules_in("equinox", tree):
        found += [module] * type(module).__module__.startswith("equinox.")
        found += _equinox_layers(list(vars(module).values()))
    return found


def _is_trained(path: object, leaf: Any) -> bool:
    nnx = sys.modules["flax.nnx"]
    return isinstance(leaf, nnx.Param) if isinstance(leaf, nnx.Variable) else is_float(leaf)


def _split(tree: PyTree) -> tuple[Any, Weights]:
    nnx = sys.modules["flax.nnx"]
    graph, trained, keys, _, rest = nnx.split(tree, _is_trained, nnx.RngKey, nnx.Intermediate, ...)
    return graph, Weights(trained, (keys, rest))


@dataclass(frozen=True, eq=False)
class _Nnx(Network):
    graphs: tuple[Any, Any]  # for evaluation, and for training

    def call(self, weights: Weights, x: PyTree, key: Array, training: bool) -> tuple[Array, PyTree]:
        nnx, (keys, rest) = sys.modules["flax.nnx"], weights.state

        def of_row(streams: Array) -> Array:
            fold = partial(jax.random.fold_in, data=jax.lax.axis_index(self.axis))
            return jax.vmap(fold)(streams.ravel()).reshape(streams.shape)

        own = jax.tree.map(of_row, keys) if self.by_row else keys
        params = nnx.merge(self.graphs[training], weights.trained, own, rest, copy=True)
        function = params.__call__ if self.model is _itself else self.model
        options = _options(function, training, key)
        options |= {"rngs": nnx.Rngs(key)} if "rngs" in _accepted(function) else {}
        return self._apply(params, x, **options), (keys, _split(params)[1].state[1])

    def as_given(self, weights: Weights) -> tuple[PyTree, PyTree]:
        merge = sys.modules["flax.nnx"].merge
        return merge(self.graphs[False], weights.trained, *weights.state, copy=True), None


def _nnx(model: Any, init: PyTree) -> tuple[Network, Weights]:
    nnx, graphs = sys.modules["flax.nnx"], []
    is_leaf = partial(_is_instance, nnx.Module)
    init = jax.tree.map(
        lambda n: jnp.asarray(n) if isinstance(n, float) else n, init, is_leaf=is_leaf
    )
    for training in (False, True):
        tree = nnx.clone(init)
        for module in modules_in("flax.nnx", tree):
            module.train() if training else module.eval()
            for _, layer in nnx.iter_graph(module) if training and model is not _itself else ():
                if isinstance(layer, nnx.BatchNorm):  # its batch is now the axis of rows
                    layer.axis_name = _ROWS
        graphs.append(_split(tree)[0])
    return _Nnx(model, model is not _itself, _ROWS, (graphs[0], graphs[1])), _split(init)[1]


def _is_instance(kind: type, node: object) -> bool:
    return isinstance(node, kind)


def _linen_call(module: Any, training: bool, key: Array) -> tuple[Any, dict, dict]:
    """Give the module in that mode, its random streams and its keywords."""
    own, dropout, other = jax.random.split(key, 3)
    options, names = _options(module.__call__, training, own), dataclasses.fields(module)
    modes = {
        part.name: None if part.name in options else _MODES[part.name] == training
        for part in names
        if part.name in _MODES
    }
    return module.clone(**modes), {"params": other, "dropout": dropout}, options


@dataclass(frozen=True, eq=False)
class _Linen(Network):
    def call(self, weights: Weights, x: PyTree, key: Array, training: bool) -> tuple[Array, PyTree]:
        module, rngs, options = _linen_call(self.model, training, key)
        variables, mutable = self.as_given(weights)[0], list(weights.state) * training
        scores, state = module.apply(variables, x, rngs=rngs, mutable=mutable, **options)
        return scores, weights.state | dict(state)

    def as_given(self, weights: Weights) -> tuple[PyTree, PyTree]:
        return weights.trained | weights.state, None


def _linen(model: Any, init: PyTree, example: PyTree, key: Array) -> tuple[Network, Weights]:
    module = getattr(model, "__self__", model)
    if init is None:
        ready, rngs, options = _linen_call(module, False, key)
        init = ready.init(rngs, example, **options)
    if not isinstance(init, Mapping) or "params" not in init:
        raise DataError("For a Linen module, `init` is all that its `init` gives, or left out.")
    state = sys.modules["flax.core"].unfreeze(dict(init))
    weights = Weights({"params": state.pop("params")}, state)
    state.pop("intermediates", None)
    return _Linen(module, module is not model and "batch_stats" not in state, _ROWS), weights


def read_network(
    model: Callable[..., Any],
    init: PyTree,
    state: PyTree,
    example: PyTree,
    key: Array,
    names: Names | None,
) -> tuple[Network, Weights]:
    """`example` is a batch of inputs, for a module that has yet to make its parameters.

    `names` are those of the columns, if the inputs are one table.
    """
    if not callable(model) or (isinstance(model, type) and init is None):
        raise DataError(
            f"`model` must be a function or an instance of a module; got a {type(model).__name__}. "
            "Any state goes in `state`."
        )
    applies = getattr(model, "__name__", "") == "apply"
    linen = is_module(getattr(model, "__self__", None) if applies else model, "flax.linen")
    if is_module(model, "flax.nnx", "equinox") and init is None:
        model, init = _itself, model
    if state is not None and (linen or modules_in("flax.nnx", init)):
        raise DataError("A Flax model carries its own state. Leave out `state`.")
    if linen:
        network, weights = _linen(model, init, example, key)
    elif modules_in("flax.nnx", init):
        network, weights = _nnx(model, init)
    else:
        network, weights = _function(model, init, state)
    if not jax.tree.leaves(weights.trained):
        raise DataError("There is nothing to train. Pass floating-point parameters as `init`.")
    if network.is_function:
        network = dataclasses.replace(network, names=names)
    return network, jax.tree.map(strongly_typed, weights)


def strongly_typed(leaf: Any) -> Array:
    """A step would turn a weak type into this one, and so be compiled twice."""
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array
