"""Effect sizes and their large-sample variances. Group 1 is compared with group 2."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxmeta.data.scales import double_arcsine
from jaxmeta.data.table import Column

Estimate: TypeAlias = tuple[Column, Column]  # the effects and their variances
Formula: TypeAlias = Callable[..., Estimate]


def difference(of_a_group: Formula) -> Formula:
    """The contrast of two independent groups: a log odds ratio is a difference of logits."""

    def formula(*columns: Column) -> Estimate:
        half = len(columns) // 2
        (y1, v1), (y2, v2) = of_a_group(*columns[:half]), of_a_group(*columns[half:])
        return y1 - y2, v1 + v2

    return formula


def change(of_a_mean: Formula) -> Formula:
    """The contrast of two measurements of the same n subjects, which have the correlation r."""

    def formula(m1: Column, sd1: Column, m2: Column, sd2: Column, r: Column, n: Column) -> Estimate:
        (y1, v1), (y2, v2) = of_a_mean(m1, sd1, n), of_a_mean(m2, sd2, n)
        return y1 - y2, v1 + v2 - 2 * r * np.sqrt(v1 * v2)

    return formula


def proportion(events: Column, n: Column) -> Estimate:
    return events / n, events * (n - events) / n**3


def log_proportion(events: Column, n: Column) -> Estimate:
    return np.log(events / n), (n - events) / (events * n)


def logit(events: Column, n: Column) -> Estimate:
    return np.log(events / (n - events)), 1 / events + 1 / (n - events)


def arcsine(events: Column, n: Column) -> Estimate:
    return np.arcsin(np.sqrt(events / n)), 1 / (4 * n)


def freeman_tukey(events: Column, n: Column) -> Estimate:
    return double_arcsine(events, n), 1 / (4 * n + 2)


def peto(events1: Column, n1: Column, events2: Column, n2: Column) -> Estimate:
    """From the mean and variance of group 1's events, given the table's margins."""
    events, n = events1 + events2, n1 + n2
    expected = events * n1 / n
    return one_step(events1 - expected, expected * n2 * (n - events) / (n * (n - 1)))


def one_step(observed_minus_expected: Column, variance: Column) -> Estimate:
    return observed_minus_expected / variance, 1 / variance


def rate(events: Column, time: Column) -> Estimate:
    return events / time, events / time**2


def log_rate(events: Column, time: Column) -> Estimate:
    return np.log(events / time), 1 / events


def correlation(r: Column, n: Column) -> Estimate:
    return r, (1 - r**2) ** 2 / (n - 1)


def fisher_z(r: Column, n: Column) -> Estimate:
    return np.arctanh(r), 1 / (n - 3)


def mean(m: Column, sd: Column, n: Column) -> Estimate:
    return m, sd**2 / n


def log_mean(m: Column, sd: Column, n: Column) -> Estimate:
    """Of the mean's size, since two negative means have a ratio too."""
    return np.log(np.abs(m)), (sd / m) ** 2 / n


def log_sd(m: Column, sd: Column, n: Column) -> Estimate:
    """In normal samples its bias is minus its variance, so that is added."""
    variance = 1 / (2 * (n - 1))
    return np.log(sd) + variance, variance


def log_cv(m: Column, sd: Column, n: Column) -> Estimate:
    """A normal sample's SD and mean are independent, as two groups are."""
    (y1, v1), (y2, v2) = log_sd(m, sd, n), log_mean(m, sd, n)
    return y1 - y2, v1 + v2


def hedges_g(m1: Column, sd1: Column, n1: Column, m2: Column, sd2: Column, n2: Column) -> Estimate:
    pooled_variance = ((n1 - 1) * sd1**2 + (n2 - 1) * sd2**2) / (n1 + n2 - 2)
    return unbiased((m1 - m2) / np.sqrt(pooled_variance), n1, n2)


def unequal_g(m1: Column, sd1: Column, n1: Column, m2: Column, sd2: Column, n2: Column) -> Estimate:
    """In units of the root of the groups' average variance, which they need not share."""
    average, correction = (sd1**2 + sd2**2) / 2, _correction(n1 + n2 - 2)
    g = correction * (m1 - m2) / np.sqrt(average)
    share1, share2 = sd1**2 / average, sd2**2 / average
    v = (share1 + (g * share1) ** 2 / 8) / (n1 - 1) + (share2 + (g * share2) ** 2 / 8) / (n2 - 1)
    return g, correction**2 * v


def change_g(m1: Column, sd1: Column, m2: Column, sd2: Column, r: Column, n: Column) -> Estimate:
    """In units of the SD of the changes."""
    return unbiased((m1 - m2) / np.sqrt(sd1**2 + sd2**2 - 2 * r * sd1 * sd2), n)


def raw_score_g(m1: Column, sd1: Column, m2: Column, sd2: Column, r: Column, n: Column) -> Estimate:
    """In units of the first SD."""
    g = _correction(n - 1) * (m1 - m2) / sd1
    return g, (2 * (1 - r) + g**2 / 2) / n


def unbiased(d: Column, *sizes: Column) -> Estimate:
    """Hedges' g from Cohen's d, for one group or two."""
    total = np.sum(sizes, axis=0)
    g = _correction(total - len(sizes)) * d
    return g, np.reciprocal(sizes).sum(axis=0) + g**2 / (2 * total)


def _correction(df: Column) -> Column:
    """The exact factor that removes the bias of dividing by an estimated SD."""
    log_gamma = np.vectorize(math.lgamma, otypes=[np.float64])
    return np.exp(log_gamma(df / 2) - log_gamma((df - 1) / 2)) / np.sqrt(df / 2)
