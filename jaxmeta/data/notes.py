"""Sentences shown with the results, each with a topic, so that no code has to match their words."""

from enum import Enum, auto
from typing import NamedTuple


class Topic(Enum):
    READING = auto()  # how the file, its columns and its cells were understood
    ROWS = auto()  # rows that are not studies, or were not asked for
    CORRECTION = auto()  # zero cells, and what was done about them
    CONVERSION = auto()  # effects, means or SDs that came from other statistics
    DEPENDENCE = auto()  # several rows from one study
    INFERENCE = auto()


class Note(NamedTuple):
    topic: Topic
    text: str
