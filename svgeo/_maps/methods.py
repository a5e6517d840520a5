"""The report's account of the method, written from the model record."""

import math

from svgeo._frame.record import Model
from svgeo._maps.digits import write_short

_PAPER = (
    "Sugasawa, S., Kawakubo, Y. and Ogasawara, K. Small Area Estimation with Spatially Varying "
    "Natural Exponential Families. arXiv:1508.01641."
)
_BYM = (
    "Besag, J., York, J. and Molli\N{LATIN SMALL LETTER E WITH ACUTE}, A. (1991). Bayesian image "
    "restoration, with two applications in spatial statistics. Annals of the Institute of "
    "Statistical Mathematics 43, 1-20."
)
_CONJUGATE_MODELS = {
    "poisson": "Poisson-gamma",
    "binomial": "binomial-beta",
    "gaussian": "Fay-Herriot",
}
_LIKELIHOODS = {"poisson": "Poisson", "binomial": "binomial", "gaussian": "Gaussian"}


def methods_paragraph(model: Model) -> str:
    sentences = [_estimator(model), _uncertainty(model)]
    if model.n_sampled < model.n_areas:
        sentences.append(
            f"Of {model.n_areas:,} areas, {model.n_sampled:,} had data in the fit; any estimate "
            "for the others is a prediction from the model alone."
        )
    if model.approximate:
        sentences.append("Local parameters were fitted at anchor points and interpolated.")
    sentences.append(f"The software was svgeo {model.version}.")
    return " ".join(sentences)


def references(model: Model) -> list[str]:
    return [_BYM] if model.method == "car" else [_PAPER]


def _estimator(model: Model) -> str:
    conjugate = f"{_CONJUGATE_MODELS.get(model.family, model.family)} model ({model.formula})"
    match model.method:
        case "car":
            return (
                f"Estimates come from a {_LIKELIHOODS.get(model.family, model.family)} model "
                f"({model.formula}) with a conditional autoregressive effect over neighbouring "
                "areas and an independent effect in each area: the BYM model of Besag, York and "
                "Molli\N{LATIN SMALL LETTER E WITH ACUTE} (1991). It was fitted by a Laplace "
                "approximation, not by INLA or MCMC."
            )
        case "multiscale":
            return (
                f"Estimates come from a {conjugate} by svgeo's multiscale method. Each area's "
                "prior is built from the other areas' data, and priors at several spatial scales "
                "are averaged by how well they predict areas left out. This is svgeo's own "
                "extension of the estimator of Sugasawa, Kawakubo and Ogasawara, and it has not "
                "been peer-reviewed."
            )
        case "constant":
            return (
                f"Estimates are empirical Bayes estimates from a {conjugate}, whose parameters "
                "are the same in every area and were fitted by maximum likelihood. It is the "
                "spatially constant model of Sugasawa, Kawakubo and Ogasawara."
            )
        case "sveb":
            return (
                "Estimates come from the spatially varying empirical Bayes estimator of Sugasawa, "
                f"Kawakubo and Ogasawara, for a {conjugate}. Each is a weighted mean of the "
                f"area's direct estimate and a prior mean. {_smoothing(model)}"
            )
    return f"Estimates come from the method {model.method!r} ({model.formula})."


def _smoothing(model: Model) -> str:
    if math.isinf(model.bandwidth):
        cause = "Cross-validation chose" if model.bandwidth_selected else "The analyst set"
        return f"{cause} an infinite bandwidth, so the prior's parameters are the same everywhere."
    kernel = "Gaussian" if model.kernel == "gaussian" else model.kernel
    origin = "set by the analyst"
    if model.bandwidth_selected:
        origin = "chosen by leave-one-out cross-validation"
    size = f"{model.bandwidth:,.0f}" if model.adaptive else write_short(model.bandwidth)
    return (
        "The prior's parameters were fitted around each area by local maximum likelihood, with "
        f"{'an adaptive' if model.adaptive else 'a fixed'} {kernel} kernel and a bandwidth of "
        f"{size} {model.bandwidth_unit}, {origin}."
    )


def _uncertainty(model: Model) -> str:
    intervals = f"Intervals are at the {model.level * 100:g}% level."
    if model.method in ("car", "multiscale"):
        return f"Mean squared errors are approximate posterior variances. {intervals}"
    if model.mse == "naive":
        return (
            "Mean squared errors treat the fitted parameters as known, and so tend to be too "
            f"small. {intervals}"
        )
    return (
        f"Mean squared errors come from a hybrid parametric bootstrap ({model.n_boot:,} "
        f"replicates, seed {model.seed}). {intervals}"
    )
