"""A switch that makes every quadrature rule finer, by which a fit checks a user's integrals."""

import jax

# JAX keys its traces by this, so the switch also reaches a function that the user has jitted.
finer_rules = jax.make_user_context(False)
_used: list[bool] = []


def is_finer() -> bool:
    """Each rule asks this as it is traced."""
    _used[:] = [True]
    return finer_rules.value


def any_rule_was_traced() -> bool:
    return bool(_used)
