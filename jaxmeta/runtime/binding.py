"""An estimator as kernels take it: a user's penalty is traced for each K, and kept as it was."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Estimator, Likelihood
from jaxmeta.models.penalties.own import OwnPenalty, as_penalty
from jaxmeta.models.penalties.signature import Signature
from jaxmeta.runtime.compiling import run, settings
from jaxmeta.runtime.policy import padded_size
from jaxmeta.tracing.programs import Frozen

# Whether each penalty that has been tried ignores absent studies, by its program.
_verdicts: dict[str, bool] = {}


class Bound:
    """An estimator for data sets of up to k studies."""

    def __init__(self, estimator: Estimator, signature: Signature, k: int) -> None:
        self.estimator, self.signature, self.k = estimator, signature, k
        self._traced = {k: traced_for(estimator, signature, k)}
        self._digest = _digest(self._traced[k])

    def at(self, k: int) -> Any:
        """The estimator for exactly k studies, with the values that it had when it was bound."""
        if self.k in self._traced and _calls_back(self._traced[self.k]):
            self._check(self._traced[self.k])  # what a callback reads cannot be kept as it was
        if k not in self._traced:
            self.check_unchanged()
            try:
                self._traced[k] = traced_for(self.estimator, self.signature, k)
            except InputError:
                if not self.signature.may_see_absent or k == self.k:
                    raise
                self._traced[k] = self.at(self.k)
        return self._traced[k]

    @cached_property
    def padded_size(self) -> int:
        """The K at which one data set runs. It is asked at once, before the penalty can change."""
        size = padded_size(self.k)
        return size if self.allows_absent([self.k], size, fresh=True) else self.k

    def allows_absent(self, counts: Collection[int], size: int, fresh: bool = False) -> bool:
        """Whether the estimator for `size` studies serves these numbers, with the others absent.

        A user's penalty could count those. It must be the same program at each K, and give the
        same values with and without them.
        """
        if not self.estimator.own or set(counts) == {size}:
            return True
        if _calls_back(self.at(self.k)):
            return False
        if not fresh:
            self.check_unchanged()
        try:
            for k in {size, *counts} - set(self._traced):
                self._traced[k] = traced_for(self.estimator, self.signature, k)
            outlines = {self._traced[k].penalty.function.outline() for k in {size, *counts}}
            return len(outlines) == 1 and self._ignores_absent(self._traced[size].penalty)
        except Exception:  # such as an array of its own with an entry for each study
            return False

    def _ignores_absent(self, penalty: OwnPenalty) -> bool:
        """Tried at two fixed sizes, so that a new K compiles nothing. Only f(tau2, v, X) can be."""
        if penalty.k is None or self.signature.parameter:
            return penalty.k is None
        if (digest := penalty.function.digest()) not in _verdicts:
            (p,) = self.signature.rows[1][0]
            sizes = p + 2, 2 * p + 7
            pair: Any = [traced_for(self.estimator, self.signature, k).penalty for k in sizes]
            same = all(each.function.outline() == penalty.function.outline() for each in pair)
            _verdicts[digest] = same and bool(run(_agree, *pair, *_samples(*sizes, p), light=True))
        return _verdicts[digest]

    def check_unchanged(self) -> None:
        self._check(traced_for(self.estimator, self.signature, self.k))

    def _check(self, traced: Any) -> None:
        if self._digest != _digest(traced):
            raise InputError(
                "A value that the penalty reads has changed since the fit. Fit again, or bind the "
                "value with functools.partial."
            )

    def __getstate__(self) -> dict[str, Any]:
        """A traced program cannot be pickled. It is traced again, and checked, when it is used."""
        return vars(self) | {"_traced": {}}

    def __deepcopy__(self, _: Any) -> "Bound":
        return self


def traced_for(estimator: Estimator, signature: Signature, k: int, dtype: Any = np.float64) -> Any:
    """The estimator as an argument for a kernel of K studies."""
    if not (isinstance(estimator, Likelihood) and estimator.own):
        return estimator
    try:
        with settings(x64=dtype == np.float64):
            penalty: Any = as_penalty(estimator.penalty, signature, k, dtype)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"The penalty could not be traced ({str(error).splitlines()[0]}). Write it as "
            f"{signature.usage}, with jax.numpy, and jnp.where in place of if."
        ) from error
    return replace(estimator, penalty=replace(penalty, function=penalty.function.snapshot()))


def _calls_back(traced: Any) -> bool:
    return traced.own and traced.penalty.function.program.token is not None


def _digest(traced: Any) -> str:
    """A callback is known only by its values."""
    if not traced.own:
        return ""
    function = traced.penalty.function
    values = run(_tried, function, light=True).tobytes().hex() if _calls_back(traced) else ""
    return function.digest() + values


def _tried(function: Frozen) -> Float[Array, " n"]:
    rng = np.random.default_rng(0)
    first, *others = (rng.uniform(0.1, 1, a.shape).astype(a.dtype) for a in function.input_shapes)
    return jax.lax.map(lambda size: function(size * first, *others), 2.0 ** jnp.arange(-30, 12))


def _samples(few: int, many: int, p: int) -> tuple[np.ndarray, ...]:
    """τ², v and X on many scales, and places for `few` studies that include neither end."""
    rng = np.random.default_rng(0)
    scales = np.repeat(10.0 ** np.arange(-8, 9, 2), 9)
    tau2 = scales * np.tile(10.0 ** np.arange(-8, 9, 2), 9)
    v = scales[:, None] * rng.lognormal(size=(len(scales), few))
    places = np.sort(rng.choice(np.arange(1, many - 1), few, replace=False))
    return tau2, v, np.column_stack([np.ones(many), rng.normal(size=(many, p - 1))]), places


def _agree(
    alone: OwnPenalty,
    among_absent: OwnPenalty,
    tau2: Float[Array, " n"],
    v: Float[Array, "n few"],
    X: Float[Array, "many p"],
    places: Array,
) -> Bool[Array, ""]:
    def same(tau2: Array, v: Array) -> tuple[Array, Array]:
        spread = jnp.full(len(X), jnp.inf).at[places].set(v)
        ours = jax.jvp(lambda t: alone(t, v, X[places], beta=X[0], mpl=t), (tau2,), (tau2,))
        theirs = jax.jvp(lambda t: among_absent(t, spread, X, beta=X[0], mpl=t), (tau2,), (tau2,))
        close = jnp.allclose(jnp.stack(ours), jnp.stack(theirs), 1e-9, 1e-9, equal_nan=True)
        return close, jnp.isfinite(ours[0])

    # Trials that all fall outside a prior's bounds show nothing.
    close, finite = jax.lax.map(lambda pair: same(*pair), (tau2, v))
    return close.all() & finite.any()
