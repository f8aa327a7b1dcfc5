"""Raw summaries as journals print them beside a forest plot."""

from string import Formatter

import pandas as pd

# The heading, and the roles in a cell. # stands for the group's number. A role is printed once.
_CELLS = {
    "Events/total": "{events#}/{n#}",
    "Events/time": "{events#}/{time#}",
    "Mean (SD), n": "{mean#} ({sd#}), {n#}",
    "Mean (SD)": "{mean#} ({sd#})",
    "SD, n": "{sd#}, {n#}",
    "Mean": "{mean#}",
    "r, n": "{r#}, {n#}",
    "n": "{n#}",
    "O − E": "{oe#}",
    "Variance": "{variance#}",
}
_SIGNIFICANT_DIGITS = 4


def printed_summaries(summaries: pd.DataFrame | None) -> dict[str, list[str]]:
    """For each heading, a text for each study, such as "12/100" or "3.2 (1.1), 40"."""
    if summaries is None:
        return {}
    texts = {role: _printed(values) for role, values in summaries.dropna(axis=1, how="all").items()}
    printed = {}
    for group in ("1", "2", ""):
        for heading, template in _CELLS.items():
            cell = template.replace("#", group)
            roles = [role for _, role, _, _ in Formatter().parse(cell) if role]
            if all(role in texts for role in roles):
                lowered = heading.lower().replace("sd", "SD")
                title = f"Group {group}: {lowered}" if group else heading
                rows = zip(*(texts.pop(role) for role in roles), strict=True)
                printed[title] = [cell.format(**dict(zip(roles, r, strict=True))) for r in rows]
    return printed


def _printed(column: pd.Series) -> list[str]:
    """With the same decimals throughout: those that the table had, within reason."""
    values = column.dropna().tolist()
    typical = sorted(map(abs, values))[len(values) // 2]
    most = max(_SIGNIFICANT_DIGITS - 1 - int(f"{typical:e}".partition("e")[2]), 1)
    decimals = next((d for d in range(most) if all(round(x, d) == x for x in values)), most)
    texts = (f"{value + 0.0:.{decimals}f}" for value in column)
    return [text.replace("-", "−").replace("nan", "NR") for text in texts]
