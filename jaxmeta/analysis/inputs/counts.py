"""`Counts`: events with their totals or times, for one data set or many."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmeta.analysis.inputs.arrays import as_numbers, check_alignment
from jaxmeta.data import Studies
from jaxmeta.data.effects.measures import MEASURES, code_of, find_measure
from jaxmeta.data.messages import listed, option
from jaxmeta.errors import InputError
from jaxmeta.models.counts import FAMILIES, CountModel
from jaxmeta.runtime.host import run_on_host

# The model's columns: the count, and then its `sizes`.
ROLES = {
    "OR": ("events1", "events", "n1", "n2"),
    "IRR": ("events1", "events", "time1", "time2"),
    "PLO": ("events", "n"),
    "IRLN": ("events", "time"),
}
INDEPENDENT_COUNTS = (
    "A likelihood for counts is for independent studies with one variance. Leave out cluster, "
    "random, scale and their like, or use the normal likelihood."
)


class Counts:
    """Counts, to take the place of y and v in `fit` and `fit_batch`, or for a design to return.

    Args:
        measure: "OR", "IRR", "PLO" or "IRLN".
        **arrays: The counts by role: `events1`, `n1`, `events2` and `n2` for OR; `time1` and
            `time2` in the place of those sizes for IRR; `events` with `n` for PLO, or with `time`
            for IRLN. They broadcast against each other, and NaN marks a missing study.

    Attributes:
        measure: The measure's code.
        shape: The shape to which the arrays broadcast.

    Examples:
        >>> jm.Counts("PLO", events=[[0, 2, 1], [3, 0, 5]], n=[40, 55, 80])
        <Counts: PLO, of shape (2, 3)>
    """

    def __init__(self, measure: str, **arrays: ArrayLike) -> None:
        self.measure = checked_measure(code_of(find_measure(str(measure)).scale))
        roles = MEASURES[self.measure].kind.roles
        given = {roles.role_of(name) or name: array for name, array in arrays.items()}
        needed = [
            roles.stand_ins.get(role, "") if role not in given else role for role in roles.order
        ]
        if sorted(needed) != sorted(given) or len(given) < len(arrays):
            raise InputError(f"Counts for {self.measure} takes {roles}, not {listed(arrays)}.")
        check_alignment(**given)
        self._xp: Any = jnp if any(isinstance(a, jax.core.Tracer) for a in given.values()) else np
        values: dict[str, Any] = {
            n: a if self._xp is jnp else as_numbers(n, a) for n, a in given.items()
        }
        values = {name: self._xp.asarray(array, float) for name, array in values.items()}
        try:
            self.shape = np.broadcast_shapes(*(array.shape for array in values.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in values.items())
            raise InputError(f"The counts' shapes do not broadcast: {shapes}.") from None
        for role in [role for role in values if role.startswith("non")]:
            values[role.replace("nonevents", "n")] = values.pop(role) + values[role[3:]]
        self._values: dict[str, Any] = values
        labelled = (a for a in given.values() if hasattr(a, "axes") and np.shape(a) == self.shape)
        self._labelled: Any = next(labelled, None)

    @classmethod
    def _of_model(cls, model: CountModel) -> Self:
        values = dict(zip(ROLES[model.measure], [model.y, *model.sizes.T], strict=True))
        if "events1" in values:
            values["events2"] = values.pop("events") - model.y
        return cls(model.measure, **values)

    def _columns(self) -> tuple[Float[Any, "*N K"], Float[Any, "... K m"]]:
        """The model's y and sizes. Sizes that all data sets share are not repeated."""
        values, xp = self._values, self._xp
        if "events1" in values:
            values = values | {"events": values["events1"] + values["events2"]}
        y, *sizes = (values[role] for role in ROLES[self.measure])
        is_shared = all(size.ndim < 2 for size in sizes)
        sizes = [
            xp.broadcast_to(size, self.shape[-1:] if is_shared else self.shape) for size in sizes
        ]
        return xp.broadcast_to(y, self.shape), xp.stack(sizes, axis=-1)

    def _check(self, place: Callable[..., str]) -> None:
        """Refuse the first impossible value. `place` names a study, given its index."""
        for role, values in self._values.items():
            total = self._values.get(role.replace("events", "n"), np.inf)
            with np.errstate(invalid="ignore"):
                faults = {
                    "is not finite": np.isinf(values),
                    "is negative": values < 0,
                    "is not positive": (values == 0) & (not role.startswith("events")),
                    "is not a whole number": (values % 1 > 0) & (not role.startswith("time")),
                    "is more than its group's total": values > total,
                }
            for problem, wrong in faults.items():
                if wrong.any():
                    index = np.unravel_index(
                        np.broadcast_to(wrong, self.shape).argmax(), self.shape
                    )
                    value = np.broadcast_to(values, self.shape)[index]
                    raise InputError(
                        f"{place(*index)} has {role} = {value:.10g}, which {problem}. A likelihood "
                        "for counts needs them as they were observed."
                    )

    def _effects(self) -> tuple[Any, Any]:
        """The usual y and v of one data set, with NaN for a missing study."""
        y, sizes = self._columns()
        model = CountModel(y, sizes, np.ones((len(y), 1)), self.measure)  # type: ignore[arg-type]
        y, v = run_on_host(model.effects)
        return (y if self._labelled is None else pd.Series(y, self._labelled.index)), v

    def _described(self, studies: Studies, positions: Any) -> Studies:
        """Studies from those effects, with the counts behind them."""
        table = pd.DataFrame({n: np.broadcast_to(a, self.shape) for n, a in self._values.items()})
        table = table.iloc[positions].reset_index(drop=True)
        sizes = table.filter(regex=r"^n\d?$").sum(axis=1).to_numpy()
        scale = MEASURES[self.measure].scale
        return replace(studies, summaries=table, scale=scale, sizes=sizes if sizes.all() else None)

    def __repr__(self) -> str:
        return f"<Counts: {self.measure}, of shape {self.shape}>"


def counts_among(y: Any, v: Any, axes: int, *others: Any) -> Counts | None:
    """y, checked, if it is `Counts`. `others` are the arguments that do not go with that."""
    if not isinstance(y, Counts):
        return None
    if v is not None:
        raise InputError("Counts take the place of both y and v. Give the moderators as X=.")
    if any(other is not None for other in others):
        raise InputError(INDEPENDENT_COUNTS)
    if len(y.shape) != axes or not all(y.shape):
        raise InputError(
            f"The counts have shape {y.shape}, but fit takes (K,) and fit_batch takes (N, K)."
        )
    y._check(lambda *at: f"Row {at[0]}, study {at[1] + 1}," if at[1:] else f"Study {at[0] + 1}")
    return y


def checked_measure(code: str | None) -> str:
    if code not in FAMILIES:
        raise InputError(
            f"A likelihood for counts needs {option('measure')} to be one of "
            f"{', '.join(FAMILIES)}, and here it is {code or 'not given'}."
        )
    return code
