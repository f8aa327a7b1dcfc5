"""The methods paragraph: what was done to these studies, in words that an author can reuse."""

from jaxmeta import __version__
from jaxmeta.analysis.display import percent
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.review.layout import other_fit
from jaxmeta.analysis.review.variables import moderators_of
from jaxmeta.analysis.summary import Summary
from jaxmeta.data.effects.measures import MEASURES
from jaxmeta.data.messages import counted, listed
from jaxmeta.data.notes import Topic
from jaxmeta.data.scales import LOG_RATIO
from jaxmeta.inference.pooling import Pooling
from jaxmeta.inference.statistics import STATISTICS
from jaxmeta.report.drawing.subject import predicts_spread
from jaxmeta.report.further import by_test
from jaxmeta.report.gallery import shows_contours
from jaxmeta.report.results import Results

MOST_NAMED = 10

# What follows "estimated by". An estimator that is not here goes by its title.
ESTIMATORS = {
    "mpl": "maximum penalized likelihood with the bias-reducing penalty of Kosmidis, Guolo and "
    "Varin (2017), which gives the restricted maximum likelihood (REML) estimate",
    "median": "maximum penalized likelihood with the median bias-reducing penalty (Kyriakou, "
    "Kosmidis and Sartori, 2019)",
    "boundary-avoiding": "maximum penalized likelihood with the boundary-avoiding penalty log τ",
    "dl": "the method of DerSimonian and Laird (1986)",
    "pm": "the method of Paule and Mandel (1982)",
    "sj": "the method of Sidik and Jonkman (2005)",
    "he": "the method of Hedges (1983)",
    "penalty": "maximum penalized likelihood with a penalty supplied by the analyst",
}
# What follows "were based on". A statistic that is not here goes by its title.
TESTS = {
    "plr": "the profile penalized likelihood ratio statistic, referred to the χ² distribution",
    "lr": "the profile likelihood ratio statistic, referred to the χ² distribution",
    "wald": "the Wald statistic, referred to the normal distribution",
    "t": "the Wald statistic, referred to Student's t on the residual degrees of freedom",
    "t-contain": "the Wald statistic, referred to Student's t with degrees of freedom from the "
    "level at which each coefficient varies (the containment method)",
    "knapp-hartung": "the method of Knapp and Hartung (2003), with Student's t distribution and "
    "no truncation of the variance factor",
    "bartlett": "the Bartlett-corrected likelihood ratio statistic (compare Huizenga et al., 2011)",
    "skovgaard": "Skovgaard's second-order statistic r* (Guolo, 2012)",
    "double-resampling": "double resampling (Zeng and Lin, 2015)",
    "robust": "cluster-robust standard errors with the CR2 correction (Bell and McCaffrey, 2002) "
    "and Satterthwaite's degrees of freedom (Tipton, 2015)",
    "calibrated": "the profile penalized likelihood ratio statistic, with its null distribution "
    "simulated at the constrained estimate of the heterogeneity (a parametric bootstrap)",
    "exact": "the profile penalized likelihood ratio statistic, taking the largest simulated "
    "p-value over a grid of τ² from 0 and the limit τ² → ∞",
}


def methods_paragraphs(results: Results) -> list[str]:
    """The main analysis, and then any further ones."""
    fit, summary, choices = results.fit, results.summary, results.choices
    sentences = [
        *_model(fit),
        *_effects(fit),
        *(note.text for note in fit.studies.notes if note.topic is Topic.CONVERSION),
        *_left_out(fit),
        *_inference(fit, summary, choices),
        *_heterogeneity(fit, summary),
        f"The analysis used jaxmeta {__version__}.",
    ]
    further = [results.finding(name).method for name in results.asked]
    if any(further) and summary.alternative != "two-sided":
        further.append("The p-values of these further analyses are two-sided.")
    if shows_contours(results):
        further.append("The funnel plot has contours of significance (Peters et al., 2008).")
    return list(filter(None, [" ".join(sentences), " ".join(filter(None, further))]))


def _joined(names: list[str]) -> str:
    return listed(names, MOST_NAMED, str)


def estimator_in_words(fit: Analysis) -> str:
    """The words that follow "estimated by"."""
    if fit.estimator.name == "mpl":
        if fit.spec.lists_components and not fit.model.has_expectations:
            return "restricted maximum likelihood (REML)"
        if fit.spec.penalty_source:
            return f"{fit.estimator.title} with {fit.spec.penalty_source}"
    return ESTIMATORS.get(fit.estimator.name, fit.estimator.title)


def statistic_in_words(fit: Analysis, name: str) -> str:
    """The words that follow "were based on"."""
    words = TESTS.get(name, STATISTICS[name].title)
    return words if fit.estimator.penalized else words.replace("penalized ", "")


def prediction_distribution(fit: Analysis, statistic: str) -> str:
    if STATISTICS[statistic].takes_tau2_as_known:
        return "the normal distribution"
    return f"Student's t on {counted(max(fit.study_df, 1), 'degree')} of freedom"


def _kind_of_analysis(fit: Analysis) -> str:
    if fit.is_mean_only:
        return "meta-analysis"
    X, moderators = fit.studies.X, fit.studies.factors or moderators_of(fit) or fit.terms
    kind = f"meta-regression on {_joined(list(moderators))}"
    return kind if (X[0] == X).all(axis=0).any() else f"{kind}, without an intercept"


def _model(fit: Analysis) -> list[str]:
    spec, is_random = fit.spec, fit.estimator.estimates_tau2
    model = "fixed-effect"
    if is_random:
        model = spec.kind if spec.lists_components else "random-effects"
    opening = f"We combined {fit.counts} in a {model} {_kind_of_analysis(fit)}"
    if spec.lists_components and not is_random:
        errors = spec.sampling_description or "independent sampling errors"
        return [f"{opening}, assuming {errors}."]
    if spec.lists_components:
        zeros = list(fit.components.index[fit.components == 0])
        return [
            f"{opening}, taking the estimates as jointly normal with known sampling variances.",
            f"The model had {spec.description}.",
            f"Its variance components were estimated by {estimator_in_words(fit)}.",
            *([f"The estimate was 0 for {_joined(zeros)}."] if zeros else []),
        ]
    if isinstance(fit.estimator, Pooling):
        return [f"{opening}, pooling their counts by the {fit.estimator.title} method."]
    assumption = spec.assumption
    if fit.robust_count:
        assumption = "each estimate as independent and normal with a known sampling variance"
    sentences = [f"{opening}, taking {assumption}."]
    if not is_random:
        return [*sentences, "Studies were weighted by the inverse of that variance."]
    sentences.append(f"The between-study variance τ² was estimated by {estimator_in_words(fit)}.")
    if fit.tau2 == 0:
        sentences.append("The estimate was 0.")
    return sentences


def _effects(fit: Analysis) -> list[str]:
    scale = fit.studies.scale
    if scale == LOG_RATIO:
        return [
            "The reported ratios were analysed as logarithms, and transformed back for display."
        ]
    measure = next((measure for measure in MEASURES.values() if measure.scale == scale), None)
    if measure is None:
        return ["Effects were analysed on the scale on which they were supplied."]
    name = scale.name if scale.name[0].isupper() else f"the {scale.name}"
    back = f" and transformed back to the {scale.natural_name} for display" if scale.back else ""
    sentences = [f"The effect measure was {name}, computed from each study's summary data{back}."]
    if measure.corrects_zeros:
        applied = [note.text for note in fit.studies.notes if note.topic is Topic.CORRECTION]
        sentences += applied or ["No study had a zero cell, so no continuity correction was made."]
    return [*sentences, scale.caution] if scale.caution else sentences


def _left_out(fit: Analysis) -> list[str]:
    if not fit.studies.left_out:
        return []
    count = len(fit.studies.left_out)
    named = _joined([f"{label} ({reason})" for label, reason in fit.studies.left_out])
    one, several = fit.spec.nouns
    subject = f"One further {one} was" if count == 1 else f"A further {count:,} {several} were"
    return [f"{subject} left out for missing values: {named}."]


def _inference(fit: Analysis, summary: Summary, choices: Choices) -> list[str]:
    name, statistic = summary.statistic, STATISTICS[summary.statistic]
    basis = statistic_in_words(fit, name)
    if other := other_fit(fit, name):
        basis += f", computed from the {other}"
    if statistic.needs_clusters:
        own = fit.spec.robust_clusters
        grouping = fit.spec.cluster_name if own is None else own.name
        basis += f", with {grouping or 'each study'} as the cluster"
    if statistic.simulates:
        basis += f", with {choices.draws:,} draws and seed {choices.seed}"
    sentences = [f"Tests and {percent(summary.level)} confidence intervals were based on {basis}."]
    if summary.alternative == "two-sided":
        sentences.append("All p-values for coefficients are two-sided.")
    else:
        sentences.append(
            "The p-values for single coefficients are one-sided, against the alternative that the "
            f"coefficient is {summary.alternative} than 0; the intervals are two-sided."
        )
    together = {
        "Terms with several coefficients": next(iter(summary.joint_tests.values()), None),
        "All moderators": summary.moderators_test,
    }
    for subject, test in together.items():
        if test is not None and test.df > 1:
            sentences.append(f"{subject} were tested jointly by {by_test(test, fit)}.")
    return sentences


def _heterogeneity(fit: Analysis, summary: Summary) -> list[str]:
    kind = "Heterogeneity" if fit.is_mean_only else "Residual heterogeneity"
    parts = summary.heterogeneity.components
    limits = "a Q-profile interval for τ² (Viechtbauer, 2007)"
    if fit.spec.tau2_interval != "Q-profile":
        limits = f"a {fit.spec.tau2_interval} interval for τ²"
    if parts is not None:
        limits = "profile intervals for the components" if "lower" in parts else "the components"
    measures = ["Cochran's Q", "I² (Higgins and Thompson, 2002)"]
    measures += [limits] * (parts is not None or not fit.spec.lists_components)
    sentences = [f"{kind} was described by {_joined(measures)}."]
    if summary.heterogeneity.r2 is not None:
        sentences.append("R² is the share by which the moderators lowered the estimate of τ².")
    if predicts_spread(fit, summary.statistic):
        reference = prediction_distribution(fit, summary.statistic)
        basis = fit.basis_of(summary.statistic)
        whose = "" if basis.runner is fit.runner else f"the {basis.estimator.title} estimate of "
        spread = "τ²" if fit.spec.clusters is None else "every variance component"
        sentences.append(
            f"Prediction intervals for a new study's true effect add {whose}{spread} to the "
            f"variance of the fitted mean, use {reference}, and are never narrower than the "
            "confidence interval."
        )
    return sentences
