"""The result of `check_gradients`."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd


class Comparison(NamedTuple):
    """Autodiff against one other source, at the component and point where they differ most."""

    quantity: str
    against: str
    component: str
    autodiff: float
    other: float
    error: float
    tolerance: float

    @property
    def subject(self) -> str:
        return ", ".join(filter(None, [self.quantity, self.component]))

    @property
    def ok(self) -> bool:
        return bool(self.error <= self.tolerance)


@dataclass(frozen=True, repr=False)
class GradientCheck:
    """A table of errors, each |other − autodiff| / (|autodiff| + the quantity's natural scale)."""

    _comparisons: tuple[Comparison, ...]
    _notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether every error is within its tolerance."""
        return all(row.ok for row in self._comparisons)

    def __bool__(self) -> bool:
        # Otherwise `assert check_gradients(...)` could never fail.
        return self.ok

    def to_frame(self) -> pd.DataFrame:
        """The comparisons, each at the component and point with the largest error.

        Returns:
            `quantity`, `against`, `component`, `autodiff`, `other`, `error`, `tolerance` and `ok`.

        Examples:
            >>> jm.check_gradients(own).to_frame().quantity.head(2).tolist()
            ['score', 'observed information']
        """
        return pd.DataFrame(self._comparisons).assign(ok=[row.ok for row in self._comparisons])

    def __repr__(self) -> str:
        cells = [("quantity", "autodiff against", "component", "error", "")]
        cells += [
            (*row[:3], f"{row.error:.1e}", "ok" if row.ok else "MISMATCH")
            for row in self._comparisons
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]

        failures = [row for row in self._comparisons if not row.ok]
        count, tolerance = len(self._comparisons), self._comparisons[0].tolerance
        verdict = f"{len(failures)} of {count} comparisons differ by more than"
        if not failures:
            verdict = f"All {count} comparisons agree to"
        details = [
            f"{row.subject}: autodiff {row.autodiff:.8g}, {row.against} {row.other:.8g}, off by "
            f"{row.other - row.autodiff:+.3g}."
            for row in failures
        ]
        return "\n".join([*table, "", f"{verdict} {tolerance:.1e}.", *details, *self._notes])
