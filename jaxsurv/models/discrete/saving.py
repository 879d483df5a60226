"""A discrete-hazard model's part of a saved file. Every key here is part of the file format."""

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.fitting.saving import formulas
from jaxsurv.fitting.saving.formulas import Saved, Supplied
from jaxsurv.models.discrete.structure import CubicLinear, Structure


def dump_structure(structure: Structure) -> Saved:
    form = structure.baseline
    return {
        "family": structure.family,
        "breaks": structure.grids,
        "basis": formulas.dump_basis(form) if isinstance(form, TimeBasis) else None,
        "cubic_linear": [form.join, form.shared] if isinstance(form, CubicLinear) else None,
        "varying": formulas.dump_effects(structure.effects),
    }


def load_structure(saved: Saved, supplied: Supplied, design: DesignSpec) -> Structure:
    baseline: str | TimeBasis | CubicLinear = "step"
    if saved["basis"] is not None:
        baseline = formulas.load_basis(saved["basis"], supplied)
    elif saved["cubic_linear"] is not None:
        baseline = CubicLinear(*saved["cubic_linear"])
    effects = formulas.load_effects(saved["varying"], design, supplied)
    return Structure(saved["family"], saved["breaks"], baseline, len(design.names), effects)
