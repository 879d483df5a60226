"""Two published trials and a simulated registry."""

from jaxsurv.datasets.simulated import dialysis_effects, dialysis_registry
from jaxsurv.datasets.trials import head_neck, leukemia

__all__ = ["dialysis_effects", "dialysis_registry", "head_neck", "leukemia"]
