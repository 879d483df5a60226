"""The subcommands for smooth hazards, and for interval censoring."""

import jaxsurv as js
from jaxsurv.cli.arguments import LOOKS
from jaxsurv.cli.commands import Options, Result, analysed, legend_options, regression, take
from jaxsurv.cli.output import Output, with_notes
from jaxsurv.errors import DataError


def parametric(options: Options) -> Result:
    if "ancillary" in options:
        options["ancillary"] = dict(options["ancillary"])
    return regression(js.parametric, options)


def flexible(options: Options) -> Result:
    return regression(js.flexible, options)


def families(options: Options) -> Result:
    save, looks = options.pop("save", None), take(options, "until")
    ranked, notes = analysed(js.compare_families, options)
    if save is not None:
        save(ranked.best)
    table = ranked.to_frame().reset_index()
    output = Output(
        table, repr(ranked), {"converged": table["aic"].notna().any()}, ranked._report().notes
    )
    return with_notes(output, notes), lambda: ranked.plot(**looks)


def turnbull(options: Options) -> Result:
    at = take(options, "times")
    save = options.pop("save", None)
    resampling = take(options, "replicates", "seed", "level")
    looks, labels = take(options, *LOOKS), options.pop("label", [])
    if "replicates" not in resampling and (resampling or "cluster" in options):
        raise DataError("--seed, --level and --cluster need --replicates.")
    fit, notes = analysed(js.turnbull, options)
    fit = fit.bootstrap(**resampling) if resampling else fit
    if save is not None:
        save(fit)
    table = fit.survival(**at).to_frame() if at else fit.to_frame()
    facts = {"loglik": fit.loglik.sum(), "converged": fit.converged}
    output = Output(table, None if at else repr(fit), facts, fit._report().notes)
    if at and table["estimate"].isna().any():
        notes.append(
            "The curve is undetermined within an interval that has mass, and is left blank."
        )
    looks |= legend_options(labels, fit.loglik.index.name)
    return with_notes(output, notes), lambda: fit.plot(**looks)
