"""What a model must say about itself. The solvers, the statistics and the runtime need no more.

A model is a pytree that holds one data set. Its parameters are the coefficients β, which are
tested, and the components ψ, which describe how the studies differ; θ is the two end to end.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmeta.models.penalties.signature import Penalty, Signature
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.least_squares import orthogonalise
from jaxmeta.numerics.linalg import checked_inverse
from jaxmeta.numerics.segments import Groups

STATIC = {"static": True}

Beta = Float[Array, " p"]
Psi = Float[Array, "*d"]  # a scalar if it is one variance
Theta = Float[Array, " p+d"]


class Space(NamedTuple):
    """Where the general solver looks: a box of coordinates, with one for each entry of θ."""

    lower: Theta
    upper: Theta
    starts: Float[Array, "m p+d"]
    # A step may change a coordinate x by about stride + growth·|x|.
    stride: Theta
    growth: Theta
    coordinates: Any = None  # for a model whose coordinates are not θ itself


class Ranges(NamedTuple):
    """For each entry of θ as it is reported, the values that a confidence limit can take."""

    lower: Theta
    upper: Theta
    scale: Theta  # for a variance, the size below which it is as good as 0; otherwise NaN
    step: Theta  # a search takes no longer first step; for a variance it is in log(scale + value)
    far: Theta  # a value that is accepted so many steps away has no limit


class Model(ABC):
    """A likelihood with its data. A subclass is a frozen dataclass, registered as a pytree."""

    # The fields that have a row for each study, with the outcome `y` first.
    columns: ClassVar[tuple[str, ...]]
    # How a message names the models of this class, after "applies only to".
    title: ClassVar[str] = "a likelihood"
    # Whether ψ has no bounds, so that its entries can be tested as coefficients are.
    has_free_components: ClassVar[bool] = False
    # Whether a supremum that θ only approaches counts as a fit.
    allows_limits: ClassVar[bool] = False
    # What `loglik` leaves out for each study.
    omitted_constant: ClassVar[float] = 0.0
    # For a likelihood that is approximated: a step that promises less is judged by slopes alone.
    loglik_error: ClassVar[float] = 0.0

    y: Float[Array, "K ..."]

    @abstractmethod
    def loglik(self, beta: Beta, psi: Psi) -> Scalar:
        """The log-likelihood of the studies that are present."""

    @abstractmethod
    def draw(self, key: PRNGKeyArray, beta: Beta, psi: Psi) -> Float[Array, "K ..."]:
        """New outcomes for the same studies."""

    @property
    @abstractmethod
    def p(self) -> int:
        """The number of coefficients."""

    @property
    @abstractmethod
    def psi_shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def spaces(self, penalty: Penalty, held: Float[Array, " d"]) -> list[Space]:
        """Where the maximum may be. `held` has the reported value of a fixed component, or NaN."""

    @abstractmethod
    def bounds(self) -> tuple[Any, Any]:
        """The least and the greatest value of each entry of θ, as it is reported."""

    @abstractmethod
    def ranges(self, penalty: Penalty, psi: Psi) -> Ranges: ...

    @property
    @abstractmethod
    def present(self) -> Bool[Array, " K"]: ...

    @abstractmethod
    def without_nan(self) -> Self:
        """With each study that has a NaN absent. That serves padding and leave-one-out too."""

    @abstractmethod
    def signature(self) -> Signature:
        """How a user's penalty is called."""

    @abstractmethod
    def penalize(self, penalty: Penalty, beta: Beta, psi: Psi) -> Scalar:
        """The penalty's value."""

    def information_and_bias(self, beta: Beta, psi: Psi) -> tuple[Float[Array, "n n"], Theta]:
        """The expected information F and the first-order bias of ML, if it `has_expectations`."""
        raise NotImplementedError

    def objective(self, penalty: Penalty, beta: Beta, psi: Psi) -> Scalar:
        """What every solver maximises."""
        return self.loglik(beta, psi) + self.penalize(penalty, beta, psi)

    def penalized_bias(self, penalty: Penalty, beta: Beta, psi: Psi) -> Theta:
        """The first-order bias that the penalty leaves: b + F⁻¹∇penalty."""
        information, bias = self.information_and_bias(beta, psi)
        slope = jax.jacfwd(lambda at: self.penalize(penalty, *self.split(at)))(joined(beta, psi))
        return bias + checked_inverse(information) @ slope

    def prepared(self) -> Self:
        """With any work done that no parameter affects, so that a solver does it only once."""
        return self

    def can_be_fitted(self) -> Bool[Array, ""]:
        return self.present.any()

    def cov(self, penalty: Penalty, beta: Beta, psi: Psi) -> Float[Array, "p p"]:
        """The covariance of β̂."""
        return self.inverse_curvature(penalty, beta, psi)[: self.p, : self.p]

    def cov_from(self, curvature: Float[Array, "n n"], psi: Psi) -> Float[Array, "p p"] | None:
        """The same from the solver's last curvature, for a model whose own is slow to compile."""
        return None

    def inverse_curvature(self, penalty: Penalty, beta: Beta, psi: Psi) -> Float[Array, "n n"]:
        """That of θ̂, from the objective's observed information. A parameter at a bound has 0."""
        theta, ranges = joined(beta, psi), self.ranges(penalty, psi)
        inside = (theta > ranges.lower) & (theta < ranges.upper)
        hessian = jax.jacfwd(jax.jacfwd(lambda at: self.objective(penalty, *self.split(at))))(theta)
        return inverse_within(-hessian, inside)

    def seems_infinite(self, penalty: Penalty, beta: Beta, psi: Psi) -> Bool[Array, " p"]:
        """The coefficients of a maximum that only rounding error kept from going on for ever."""
        return xp.zeros(self.p, bool)

    def heterogeneity(self, psi: Psi) -> Scalar | None:
        """The variance of a true effect, on average over the studies. None if that is ψ itself."""
        return None

    def rescaled(self, psi: Psi, heterogeneity: Scalar) -> Psi:
        """Components in the same proportions that have this heterogeneity."""
        return psi

    def reported(self, psi: Psi) -> Float[Array, " d"]:
        """The components as a reader gets them."""
        return xp.ravel(psi)

    def placed(self, space: Space, x: Theta) -> tuple[Self, Beta, Psi]:
        """The model and its parameters at these coordinates."""
        return self, *self.split(x)

    def located(self, space: Space, beta: Beta, psi: Psi) -> Theta:
        """The coordinates of these parameters."""
        return joined(beta, psi)

    def stationarity(self, penalty: Penalty, x: Theta, slope: Theta) -> Theta:
        """What stays 0 as a maximum moves with the data: the slope, unless it sits on a kink."""
        return slope

    def observed(self) -> Array:
        """What two fits must share for their likelihoods to be compared."""
        return self.y

    @property
    def groupings(self) -> list[Groups]:
        """Each way in which several rows share a random effect."""
        return []

    @property
    def has_expectations(self) -> bool:
        """Whether it has an `information_and_bias` that holds for this member of the class."""
        return type(self).information_and_bias is not Model.information_and_bias

    @property
    def largest_block(self) -> int:
        """The most studies that share a dense matrix, whose cost grows as the cube."""
        return 1

    @property
    def d(self) -> int:
        """The number of components."""
        return int(np.prod(self.psi_shape, dtype=int))

    @property
    def data(self) -> list[Any]:
        """The arrays that have a row for each study."""
        return jax.tree.leaves([getattr(self, name) for name in self.columns])

    def split(self, theta: Theta) -> tuple[Beta, Psi]:
        return theta[: self.p], theta[self.p :].reshape(self.psi_shape)

    def with_columns(self, **columns: Any) -> Self:
        return replace(self, **columns)  # type: ignore[type-var]

    def map_columns(self, function: Any) -> Self:
        """With `function` applied to each array that has a row for each study."""
        columns = {name: getattr(self, name) for name in self.columns}
        return self.with_columns(**jax.tree.map(function, columns))


class MetaRegression(Model):
    """True effects that are normal around Xβ, however they are observed."""

    title: ClassVar[str] = "a built-in model"

    X: Float[Array, "K p"]

    @abstractmethod
    def working(self, beta: Beta | None = None, psi: Any = 0.0) -> Any:
        """The `Normal` model that matches this one near a fit, by default the common-effect one.

        Weights, residuals, Q and I² are that model's.
        """

    @abstractmethod
    def effects(self) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        """Each study's own estimate and its variance, which is infinite for a missing study."""

    @abstractmethod
    def is_sound(self) -> Bool[Array, ""]:
        """Whether the data of every study are possible."""

    @property
    def p(self) -> int:
        return self.X.shape[1]

    def has_full_rank(self) -> Bool[Array, ""]:
        return orthogonalise(self.X, self.present.astype(self.y.dtype)).spans(self.X)

    def signature(self) -> Signature:
        keywords = ("mpl", ()), ("beta", (self.p,))
        usage = (
            "f(psi, v, X), where psi is the vector of the components. To build on the MPL penalty, "
            "add an argument named mpl, which gets its value: "
            "lambda psi, v, X, mpl: mpl - psi.sum()"
        )
        return Signature(usage, self.psi_shape, (((), float), ((self.p,), float)), keywords)

    @property
    def component_bounds(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def bounds(self) -> tuple[Any, Any]:
        lower, upper = (np.broadcast_to(ends, self.d) for ends in self.component_bounds)
        free = np.full(self.p, np.inf)
        return np.append(-free, lower), np.append(free, upper)


def joined(beta: Beta, psi: Psi) -> Theta:
    return xp.concatenate([beta, xp.ravel(psi)])


def inverse_within(matrix: Float[Array, "n n"], kept: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """That of the kept rows and columns, with 0 for the others."""
    both, identity = kept[:, None] & kept, xp.eye(len(kept), dtype=matrix.dtype)
    return xp.where(both, checked_inverse(xp.where(both, matrix, identity)), 0.0)


def holding(space: Space, values: Theta) -> Space:
    """With each coordinate for which there is a value, and not NaN, fixed at it."""
    lower, upper, starts = (xp.where(xp.isnan(values), ends, values) for ends in space[:3])
    return space._replace(lower=lower, upper=upper, starts=starts)
