"""Skovgaard's r*, for one coefficient (Guolo 2012)."""

from jaxtyping import Array, Float

from jaxmeta.inference.distributions import Tail, chi2_tail
from jaxmeta.inference.likelihood_ratio import ratio
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Test
from jaxmeta.models.contrast import Contrast
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.least_squares import Basis, orthogonalise
from jaxmeta.tracing.tiles import tiled

# The correction log(u/r)/r is 0/0 at r = 0. When τ̂² is at or near 0, u/r does not tend to 1 and it
# has a pole there, which would reject the estimate itself. So below the first of these values of
# |r| it is kept within ±|r|, or dropped if τ̂² = 0; it is fully restored by the second.
BRIDGE = (0.475, 0.5)


def skovgaard(question: Question) -> Test:
    """r* = r + log(u/r)/r against N(0, 1), where r is the signed root of the likelihood ratio."""
    fit, ml = question.fit, question.likelihood

    def at(hypothesis: Hypothesis) -> Outcome:
        size = xp.sqrt(ratio(hypothesis, ml, fit))
        log_u = tiled(_log_u)(
            question.model, question.contrast, hypothesis.null, fit.tau2, hypothesis.fit(ml).tau2
        )
        full = (log_u - xp.log(size)) / size
        limit = xp.where(fit.tau2 > 0, size, 0.0)
        bridged = xp.where(limit > 0, xp.clip(full, -limit, limit), 0.0)
        share = xp.minimum((size - BRIDGE[0]) / (BRIDGE[1] - BRIDGE[0]), 1.0)
        correction = xp.where(share > 0, share * full + (1 - share) * bridged, bridged)
        r_star = xp.sign(hypothesis.shortfall(fit)[0]) * (size + correction)
        return Outcome(r_star, chi2_tail(r_star**2, 1), r_star, tail=Tail(r_star**2))

    return Test(at, irregular=True)


def _log_u(
    model: RandomEffects,
    contrast: Contrast,
    null: Float[Array, " 1"],
    tau2: Scalar,
    null_tau2: Scalar,
) -> Scalar:
    """log|u|, where |u| = |[S⁻¹q]_γ| |ĵ|^½ |î|⁻¹ |S| |j̃ without γ|^−½.

    S is block triangular and î block diagonal, so every factor comes from weighted regressions.
    """
    nuisance, tested = contrast.split(model.X)
    design = xp.concatenate([nuisance, tested], axis=1)
    w, null_w = model.covariance(tau2).w, model.covariance(null_tau2).w
    full, restricted = orthogonalise(design, w), orthogonalise(nuisance, null_w)
    full_at_null = orthogonalise(design, null_w)
    _, residuals = full.project(model.y)
    _, null_residuals = restricted.project(model.y - tested @ null)

    for_tau2 = xp.sum(null_w - w) / xp.sum(null_w**2)
    for_beta, _ = full_at_null.project((null_residuals - residuals) * (1 - for_tau2 * null_w))
    log_s = full_at_null.logdet() + xp.log(xp.sum(null_w**2))
    log_i = full.logdet() + xp.log(xp.sum(w**2))
    log_j = _log_observed(full, residuals) - _log_observed(restricted, null_residuals)
    return xp.log(xp.abs(for_beta[-1])) + log_j / 2 - log_i + log_s


def _log_observed(basis: Basis, residuals: Float[Array, " K"]) -> Scalar:
    """log|det j| for the basis's coefficients and τ². At τ² = 0 the determinant may be negative."""
    w = basis.w
    schur = xp.sum(w * basis.project(w * residuals)[1] ** 2) - xp.sum(w**2) / 2
    return basis.logdet() + xp.log(xp.abs(schur))
