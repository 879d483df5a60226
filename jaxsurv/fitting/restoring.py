"""Read the part of a saved file that every regression fit has."""

from dataclasses import replace

from jaxsurv.data.new_rows import Encoder, Sampling
from jaxsurv.fitting import saving
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied, load_encoder
from jaxsurv.results.testing import Test


def plain_fit(saved: Saved, supplied: Supplied) -> Fit:
    estimates = saving.load_estimates(saved["estimates"])
    return Fit(
        **{name: saved[name] for name in saving.PUBLIC},
        **{f"_{name}": saved[name] for name in saving.PRIVATE},
        _estimates=estimates,
        _tests={name: Test(*test) for name, test in saved["tests"].items()},
        _layout=saved["layout"] and saving.load_layout(saved["layout"], estimates, supplied),
        _encoder=_encoder(saved, supplied) if "encoder" in saved else None,
        _times=saved.get("times"),
        _smooths=saved.get("smooths", {}),
        _fitting=None,
    )


def _encoder(saved: Saved, supplied: Supplied) -> Encoder:
    encoder = load_encoder(saved["encoder"], supplied)
    if "sampling" in saved["encoder"]:
        return encoder
    # Early files name no columns. Their header tells whether there were weights or clusters.
    facts = " ".join(saved["header"])
    had = {"weights": saved["weighted"], "cluster": ", clusters = " in facts}
    unnamed = dict.fromkeys(key for key, present in had.items() if present)
    return replace(encoder, sampling=Sampling(unnamed, saved["n"]))
