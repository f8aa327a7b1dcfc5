"""Methods: a statistic after a particular fit, as the paper compares them."""

from typing import NamedTuple


class Method(NamedTuple):
    estimator: str  # a key of ESTIMATORS
    statistic: str  # a key of STATISTICS
    title: str


METHODS = {
    "plr": Method("mpl", "plr", "Penalized likelihood ratio"),
    "median-plr": Method("median", "plr", "Median-penalized likelihood ratio"),
    "boundary-avoiding-plr": Method("boundary-avoiding", "plr", "Boundary-avoiding ratio"),
    "lr": Method("ml", "lr", "Likelihood ratio"),
    "bartlett": Method("ml", "bartlett", "Bartlett-corrected ratio"),
    "skovgaard": Method("ml", "skovgaard", "Skovgaard's r*"),
    "wald": Method("ml", "wald", "Wald"),
    "reml": Method("mpl", "wald", "REML with Wald"),
    "dl": Method("dl", "wald", "DerSimonian–Laird"),
    "pm": Method("pm", "wald", "Paule–Mandel"),
    "sj": Method("sj", "wald", "Sidik–Jonkman"),
    "he": Method("he", "wald", "Hedges"),
    "fe": Method("fe", "wald", "Fixed effect"),
    "mh": Method("mh", "wald", "Mantel–Haenszel"),
    "peto": Method("peto", "wald", "Peto"),
    "double-resampling": Method("dl", "double-resampling", "Double resampling"),
    "knapp-hartung": Method("mpl", "knapp-hartung", "Knapp–Hartung"),
    "robust": Method("mpl", "robust", "Cluster-robust (CR2)"),
    "calibrated": Method("mpl", "calibrated", "Calibrated penalized ratio"),
    "exact": Method("mpl", "exact", "Exact penalized ratio"),
}
