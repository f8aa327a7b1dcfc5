"""Reading tables, computing effect sizes and building designs. Nothing here imports JAX."""

from jaxmeta.data.effect_table import effect_sizes
from jaxmeta.data.effects.printing import printed_summaries
from jaxmeta.data.examples import example
from jaxmeta.data.limits import check_model_size
from jaxmeta.data.load import load_studies
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.scales import Scale
from jaxmeta.data.studies import LeftOut, Studies
from jaxmeta.data.writing import write_csv

__all__ = [
    "LeftOut",
    "Note",
    "Scale",
    "Studies",
    "Topic",
    "check_model_size",
    "effect_sizes",
    "example",
    "load_studies",
    "printed_summaries",
    "write_csv",
]
