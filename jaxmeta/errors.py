"""What jaxmeta raises and warns about."""


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the cure."""


class AnalysisWarning(UserWarning):
    """The analysis ran, but something about it needs the reader's attention."""


class DependenceWarning(AnalysisWarning):
    """Effects that may be dependent were fitted as independent."""
