"""An axis that is linear on the scale of the analysis, with ticks that are transformed back."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator
from numpy.typing import ArrayLike

from jaxmeta.data.scales import FromDoubleArcsine, Scale, capped_exp, expit, squared_sine
from jaxmeta.report.drawing.canvas import FONT_SIZE, LITERAL, capitalised

# Where the transform's slope changes by less than this factor in view, even steps read best.
NEARLY_LINEAR = 3.0
_NEVER_ZERO = (np.exp, capped_exp, expit)


class _RoundValues(NamedTuple):
    forward: Callable[[Any], Any]
    values: Sequence[float]  # on the natural scale, the roundest first


def _mirrored(values: Sequence[float], mirror: Callable[[float], float]) -> list[float]:
    return [each for value in values for each in (value, mirror(value))]


def _decades(digits: Sequence[float], powers: range) -> list[float]:
    return [digit * 10.0**power for digit in digits for power in powers]


_ROUND_VALUES: dict[Any, _RoundValues] = {
    np.exp: _RoundValues(
        np.log,
        _mirrored(_decades([1], range(300)), lambda ratio: 1 / ratio)
        + _decades([2, 5, 3, 1.5, 7], range(-12, 12)),
    ),
    np.tanh: _RoundValues(
        np.arctanh,
        _mirrored([0, 0.9, 0.5, 0.99, 0.999, 0.9999, 0.7, 0.8, 0.95, 0.98, 0.25], lambda r: -r),
    ),
    expit: _RoundValues(
        lambda p: np.log(p) - np.log1p(-p),
        _mirrored([0.5, *_decades([1, 2, 5, 3], range(-1, -9, -1))], lambda p: 1 - p),
    ),
    capped_exp: _RoundValues(
        np.log, [1, *_decades([1, 5, 2, 3, 7, 8, 9], range(-1, -9, -1)), 0.95]
    ),
    squared_sine: _RoundValues(
        lambda p: np.arcsin(np.sqrt(p)),
        _mirrored([0, 0.5, 0.1, 0.01, 0.25, 0.05, 0.001, 0.02, 0.005, 1e-4], lambda p: 1 - p),
    ),
}


class _NaturalTicks(Locator):
    """Round natural values, no closer together than their labels allow."""

    def __init__(self, scale: Scale) -> None:
        self.scale = scale
        if isinstance(scale.back, FromDoubleArcsine):
            self.round = _ROUND_VALUES[squared_sine]._replace(forward=scale.back.forward)
        else:
            self.round = _ROUND_VALUES[scale.back]

    def __call__(self) -> list[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        room = int(np.clip(self.axis.get_tick_space(), 3, 11))
        values = natural(self.scale, np.linspace(low, high, 9))
        with np.errstate(all="ignore"):  # the ends may overflow, or leave the transform's range
            steps = np.diff(values)
            if steps.max() < NEARLY_LINEAR * steps.min():
                return self._even(low, high, room)
        ticks: list[float] = []
        for at in self.round.forward(np.array(self.round.values)):
            if low <= at <= high and all(
                abs(at - tick) > (high - low) / room * self._length(at, tick) for tick in ticks
            ):
                ticks.append(at)
        return sorted(ticks)

    def _even(self, low: float, high: float, room: int) -> list[float]:
        for bins in range(min(room, 8), 1, -1):
            locator = MaxNLocator(bins, steps=[1, 2, 5, 10])
            values = locator.tick_values(*natural(self.scale, [low, high]))
            ticks = [at for at in self.round.forward(values) if low <= at <= high]
            if len(ticks) < 2 or min(np.diff(ticks)) > (high - low) / room * self._length(*ticks):
                break
        return ticks

    def _length(self, *ticks: float) -> float:
        """The mean length of these ticks' labels, over the length that matplotlib allows for."""
        characters = np.mean([len(_tick_label(self.scale, at)) for at in ticks])
        return max(0.9, float(characters) / 4)


def _tick_label(scale: Scale, at: float) -> str:
    return f"{natural(scale, at):.10g}".replace("-", "−")


def natural(scale: Scale, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, float)
    with np.errstate(over="ignore"):
        return array if scale.back is None else scale.back(array)


def label_axis(axis: Axis, scale: Scale, suffix: str = "") -> None:
    name = scale.name
    if scale.back is not None:
        name = f"{scale.natural_name} (log scale)" if scale.back is np.exp else scale.natural_name
        axis.set_major_locator(_NaturalTicks(scale))
        axis.set_major_formatter(FuncFormatter(lambda at, _: _tick_label(scale, at)))
    axis.set_label_text(capitalised(name) + suffix, fontsize=FONT_SIZE + 1, **LITERAL)


def number_format(scale: Scale, lower: ArrayLike, upper: ArrayLike) -> Callable[[float], str]:
    """Prints values transformed back, with decimals enough for the narrowest of these intervals."""
    with np.errstate(invalid="ignore"):
        widths = natural(scale, upper) - natural(scale, lower)
    widths = widths[np.isfinite(widths) & (widths > 0)]
    narrow = max(widths.min(), np.median(widths) / 10) if len(widths) else 1.0
    decimals = max(1 - math.floor(math.log10(narrow)), 2 if narrow < 100 else 0)

    def printed(at: float) -> str:
        value = float(natural(scale, at))
        text = f"{value:.{decimals}f}"
        if math.isinf(value):
            text = text.replace("inf", "∞")
        elif len(text) > 10 or (float(text) == 0 and (value < 0 or scale.back in _NEVER_ZERO)):
            text = f"{value:.3g}" if len(text) > 10 else f"{value:.1g}"
        return text.replace("-", "−")

    return printed
