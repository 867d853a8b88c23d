"""A paragraph for a manuscript's methods."""

from sitr._config import version
from sitr._document import listed
from sitr.estimators._design_checks import estimand_sentence
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._result import FitResult

_MOST_NAMED = 30  # covariates


def _horizon(horizon: float, unit: str) -> str:
    if not unit:
        return f"The horizon was {horizon:g}."
    return f"The horizon was {horizon:g}{', in' * (horizon == 1)} {unit}."  # Not "1 years".


def _outcome(fitted: FitResult, unit: str) -> list[str]:
    study, estimand, said = fitted.study, fitted.estimand, []
    has_competing = "competing" in study.outcome.columns
    if estimand.horizon is not None:
        # If the horizon was a duration, the score's sentences name its unit.
        said += [_horizon(estimand.horizon, unit), *fitted.score.coding(study)]
        if estimand.target == "mean_time" and not has_competing:
            said.append("The arms were compared on the restricted mean survival time (RMST).")
        said.append(
            "Censoring was allowed for by augmented inverse-probability-of-censoring weighting."
            + " Competing events were not censored in that." * has_competing
        )
        if not fitted.held.is_dose:
            said.append(
                f"The unadjusted {'cause-specific ' * has_competing}hazard ratio is from Cox's "
                "model, with Efron's rule for ties."
            )
    if estimand.scale == "rank":
        said.append(
            "The outcome was replaced by its mid-rank among all patients, scaled from 0 to 1, so "
            "that a difference is one in the Mann-Whitney probability."
        )
    if fitted.held.imputed is not None:
        said.append("Missing outcomes were allowed for by augmented inverse-probability weighting.")
        if visits := study.column_names.get("earlier"):
            said.append(f"Its models also used the outcome at earlier visits: {visits}.")
    if fitted.fitted_score.compliance is not None:
        said.append(
            "The assigned arm was an instrument for the treatment that was taken, with Fieller's "
            "confidence interval."
        )
    return said


def _design(fitted: FitResult) -> list[str]:
    study, design = fitted.study, fitted.held.design
    within = f", within {study.n_strata:,} strata" * bool(study.n_strata)
    if design.propensity.estimated:
        said = [f"Propensity scores were estimated with cross-fitting, and calibrated{within}."]
    elif design.propensity.stated:
        said = [f"Propensity scores were those of the design{within}."]
    else:
        said = [f"Propensity scores were taken from the observed allocation{within}."]
    if design.clusters is not None:
        said.append(
            f"Standard errors were cluster-robust, and each of the {design.by_cluster.n_units:,} "
            "clusters was kept whole in cross-fitting."
        )
    return said + ["Sampling weights were used."] * (design.weights is not None)


def methods(model: EffectEstimator, unit: str) -> str:
    """`unit` is that of the outcome as it was measured, or empty."""
    fitted = fitted_state(model)
    study, names = fitted.study, fitted.study.covariates.encoding.columns
    form = (
        "a sum of curves in single covariates, indexes and products, averaged by their evidence"
        if fitted.by_terms
        else "a function of a single index of the covariates"
    )
    shrunk = ", with shrinkage toward a constant" * fitted.settings.regularize
    gaps = ["Missing covariates were given their mean, with an indicator."]
    variation = [
        f"The conditional average treatment effect was modelled as {form}{shrunk} (after "
        "Ghosh, Ma, Song and Zhong).",
        "Heterogeneity was tested by one omnibus test, which allows for the number of "
        "covariates. Subgroups, the ranking of modifiers and the linear projection were not "
        "adjusted for multiplicity.",
        "The prognostic score was predicted out of fold, from all arms together.",
    ]
    is_binary = study.outcome.is_risk and fitted.estimand.horizon is None
    scale = "risk " * is_binary + fitted.fitted_score.scale
    return " ".join(
        [
            f"The effect of {study.treatment_name} on {study.outcome_name} was estimated in "
            f"{fitted.rows.size:,} patients, as a {scale}.",
            estimand_sentence(fitted.score, study),
            "Averages were estimated by augmented inverse-probability weighting (AIPW), with "
            + (
                f"a cross-fitted outcome model in {listed(names, _MOST_NAMED)}."
                if names
                else "no covariates."
            ),
            "Any ratio is of the arms' adjusted means, and so is marginal.",
            *["Holm's method adjusted for the number of comparisons."] * (fitted.held.k > 1),
            *_design(fitted),
            *_outcome(fitted, unit),
            *gaps * bool(study.covariates.imputed),
            *variation * bool(names),
            "Confidence intervals are at 95%, and tests of effects are two-sided.",
            f"The analysis used sitr {version()}, with seed {fitted.settings.seed}.",
        ]
    )
