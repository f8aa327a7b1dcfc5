"""What the estimators that maximise nothing have in common."""

from typing import ClassVar

from jaxmeta.models.model import Model
from jaxmeta.models.penalties.built_in import NO_PENALTY, BuiltIn


class WithoutLikelihood:
    default_statistic: ClassVar[str] = "wald"
    has_likelihood: ClassVar[bool] = False
    penalty: ClassVar[BuiltIn] = NO_PENALTY
    solver: ClassVar[None] = None
    penalized: ClassVar[bool] = False
    own: ClassVar[bool] = False
    involves_beta: ClassVar[bool] = False

    def cost(self, model: type[Model]) -> int:
        return 1
