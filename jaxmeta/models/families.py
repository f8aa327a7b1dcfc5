"""The distribution of one study's count, given its natural parameter η."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxmeta.numerics.backend import custom_jvp, special, while_loop, xp

Values = Float[Array, "*n K"]

# Beyond this log odds ratio a table's count is at an end of its range, and its log mass is linear.
MAX_LOG_ODDS = 40.0
MAX_LOG_MEAN = 300.0
# A sum of probability ratios is scaled down whenever a term passes this.
HUGE = 1e120


class Binomial(NamedTuple):
    """Of n trials, with logit η + offset."""

    n: Values
    offset: Any = 0.0

    def support(self) -> tuple[Values, Values]:
        return xp.zeros_like(self.n), self.n

    def ratio(self, y: Values) -> Values:
        """P(y + 1) / P(y) at η = 0."""
        return (self.n - y) / (y + 1) * xp.exp(self.offset)

    def constant(self, y: Values) -> Values:
        """The part of the log mass that `derivatives` leaves out, since it is free of η."""
        return special.gammaln(self.n + 1) - special.gammaln(xp.stack([y, self.n - y]) + 1).sum(0)

    def derivatives(self, y: Values, eta: Values, order: int) -> list[Values]:
        """The log mass, and its derivatives in η up to the fourth at most."""
        logit = eta + self.offset
        odds, is_high = xp.exp(-xp.abs(logit)), logit > 0
        rare, excess = odds / (1 + odds), xp.where(is_high, y - self.n, y)
        sign, spread = xp.where(is_high, 1.0, -1.0), rare * (1 - rare)
        value, second = excess * logit - self.n * xp.log1p(odds), -self.n * spread
        higher = second * sign * (2 * rare - 1), second * (1 - 6 * spread)
        return [value, excess + sign * self.n * rare, second, *higher][: order + 1]

    def approximately(self, y: Values, eta: Values) -> list[Values]:
        """The log mass and two derivatives, cheaply, and well enough to say where it is large."""
        return self.derivatives(y, eta, 2)

    def effect(self, y: Values) -> tuple[Values, Values]:
        """The usual estimate of η and its variance, with ½ added to the cells if one is 0."""
        a, b = _corrected(y, self.n - y)
        return xp.log(a / b) - self.offset, 1 / a + 1 / b


class Poisson(NamedTuple):
    """With mean time·exp η."""

    time: Values

    def support(self) -> tuple[Values, Values]:
        return xp.zeros_like(self.time), xp.where(self.time > 0, xp.inf, 0.0)

    def ratio(self, y: Values) -> Values:
        return self.time / (y + 1)

    def constant(self, y: Values) -> Values:
        return -special.gammaln(y + 1)

    def derivatives(self, y: Values, eta: Values, order: int) -> list[Values]:
        log_mean = xp.minimum(eta + xp.log(self.time), MAX_LOG_MEAN)
        mean = xp.exp(log_mean)
        return [y * log_mean - mean, y - mean, -mean, -mean, -mean][: order + 1]

    def approximately(self, y: Values, eta: Values) -> list[Values]:
        return self.derivatives(y, eta, 2)

    def effect(self, y: Values) -> tuple[Values, Values]:
        (events,) = _corrected(y)
        return xp.log(events / self.time), 1 / events


class Hypergeometric(NamedTuple):
    """Fisher's noncentral one: the first group's share of `total` events, at log odds ratio η."""

    total: Values
    n1: Values
    n2: Values

    def support(self) -> tuple[Values, Values]:
        return xp.maximum(self.total - self.n2, 0.0), xp.minimum(self.total, self.n1)

    def cells(self, y: Values) -> tuple[Values, Values, Values, Values]:
        return y, self.n1 - y, self.total - y, self.n2 - self.total + y

    def ratio(self, y: Values) -> Values:
        a, b, c, d = self.cells(y)
        return b * c / ((a + 1) * (d + 1))

    def constant(self, y: Values) -> Values:
        return xp.zeros_like(y)

    def derivatives(self, y: Values, eta: Values, order: int) -> list[Values]:
        """From the sum of P(j)/P(y) over j, which needs no factorials and no table."""
        inside = xp.clip(eta, -MAX_LOG_ODDS, MAX_LOG_ODDS)
        # Moments about a count near the mean do not cancel, however small the variance is.
        shift = xp.round(self.approximately(y, inside)[1]) if order else 0.0
        log_sum, moments = self._sums(y, inside, shift, order)
        least, greatest = self.support()
        value = (eta - inside) * (y - xp.where(eta > 0, greatest, least)) - log_sum
        if not order:
            return [value]
        m1, m2, m3, m4 = moments + [0 * value] * (4 - order)
        variance = m2 - m1**2
        third = m3 - m1 * (3 * variance + m1**2)
        fourth = m4 - m1 * (4 * third + m1 * (6 * variance + m1**2)) - 3 * variance**2
        return [value, shift - m1, -variance, -third, -fourth][: order + 1]

    def _sums(self, y: Values, eta: Values, shift: Any, order: int) -> tuple[Values, list[Values]]:
        """log Σⱼ P(j)/P(y), and the moments of j − y + shift. A first axis holds up and down."""
        side = xp.asarray([1.0, -1.0], eta.dtype).reshape(2, *[1] * eta.ndim)
        a, b, c, d = self.cells(y)
        falling = [xp.where(side > 0, up, down) for up, down in ((b, a), (c, d))]
        rising = [xp.where(side > 0, up, down) for up, down in ((a, b), (d, c))]
        odds, eps = xp.exp(side * eta), xp.finfo(eta.dtype).eps

        def powers(x: Any) -> Array:
            return xp.stack([xp.broadcast_to(x, zeros.shape) ** n for n in range(order + 1)])

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            j, term, scalings, sums = state
            ratio = (
                (falling[0] - j) * (falling[1] - j) / ((rising[0] + j + 1) * (rising[1] + j + 1))
            )
            is_huge = term > HUGE
            scale = xp.where(is_huge, 1 / HUGE, 1.0)
            term = term * scale * odds * ratio
            sums = sums * scale + term * powers(side * (j + 1) + shift)
            return j + 1, term, scalings + is_huge, sums

        zeros = xp.zeros_like(odds + y)
        start = xp.zeros((), eta.dtype), zeros + 1, zeros, 0 * powers(0.0)
        _, _, scalings, sums = while_loop(lambda s: (s[1] > eps * s[3][0]).any(), advance, start)
        # P(y) itself, and the side away from the mode, vanish beside a sum that was scaled.
        most = scalings.max(axis=0)
        sums = xp.where(scalings == most, sums + (most == 0) * powers(shift) / 2, 0.0).sum(axis=1)
        return xp.log(sums[0]) + most * xp.log(HUGE), list(sums[1:] / sums[0])

    def approximately(self, y: Values, eta: Values) -> list[Values]:
        """The profile log-likelihood of two binomials, whose fitted table solves a quadratic."""
        inside = xp.clip(eta, -MAX_LOG_ODDS, MAX_LOG_ODDS)
        odds, others = xp.exp(inside), self.n1 + self.n2 - self.total

        def fitted(row: Values, column: Values, odds: Values) -> Values:
            rest = self.n1 + self.n2 - row - column
            linear, gap = rest + odds * (row + column), odds * (row - column)
            root = xp.sqrt(rest**2 + gap**2 + 2 * odds * (rest * (row + column) + 2 * row * column))
            near = 2 * odds * row * column / (linear + root)
            return xp.where(linear > 0, near, (root - linear) / (2 - 2 * odds))

        rows = (self.n1, self.n1, self.n2, self.n2)
        columns, ratios = (self.total, others) * 2, (odds, 1 / odds, 1 / odds, odds)
        means = list(map(fitted, rows, columns, ratios))
        value = sum(cell * xp.log(mean) for cell, mean in zip(self.cells(y), means, strict=True))
        slope, variance = y - means[0], 1 / xp.sum(1 / xp.stack(means), axis=0)
        return [value + (eta - inside) * slope, slope, -variance]

    def effect(self, y: Values) -> tuple[Values, Values]:
        a, b, c, d = _corrected(*self.cells(y))
        return xp.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d


Family = Binomial | Poisson | Hypergeometric


def _corrected(*cells: Values) -> Float[Array, "cells *n K"]:
    table = xp.stack(cells)
    return xp.where((table == 0).any(axis=0), table + 0.5, table)


def _expansion(family: Family, y: Values, eta: Values) -> list[Values]:
    """The log mass and four derivatives. Each is differentiated in η by taking the next."""
    return family.derivatives(y, eta, 4)


def _shifted(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    terms, change = expansion(*primals), tangents[2]
    return terms, [term * change for term in (*terms[1:], 0.0)]


expansion = custom_jvp(_expansion, _shifted)


def plausible(family: Family, eta: Values, reach: Any = 0.0) -> tuple[Values, Values]:
    """The counts between which nearly all the mass lies, for any η within `reach` of this."""
    least, greatest = family.support()
    _, slopes, curvatures = family.approximately(least, xp.stack([eta - reach, eta + reach]))
    means, margins = least - slopes, 8 * xp.sqrt(-curvatures) + 12
    low, high = xp.floor(means[0] - margins[0]), xp.ceil(means[1] + margins[1])
    return xp.maximum(low, least), xp.minimum(high, greatest)


def quantile(family: Family, eta: Values, share: Values) -> Values:
    """A count from a uniform number. It moves steadily with η, as common random numbers need."""
    low, high = plausible(family, eta)

    def is_short(state: tuple[Values, ...]) -> Array:
        return (state[2] < share) & (state[0] < high)

    def advance(state: tuple[Values, ...]) -> tuple[Values, ...]:
        y, log_mass, cumulative = state
        log_mass += eta + xp.log(family.ratio(y))
        moved = y + 1, log_mass, cumulative + xp.exp(log_mass)
        return tuple(xp.where(is_short(state), *pair) for pair in zip(moved, state, strict=True))

    first = family.derivatives(low, eta, 0)[0] + family.constant(low)
    start: Any = low, first, xp.exp(first)
    return while_loop(lambda state: is_short(state).any(), advance, start)[0]
