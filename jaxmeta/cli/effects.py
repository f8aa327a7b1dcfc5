"""`jaxmeta effects`."""

import sys
import warnings
from argparse import Namespace

from jaxmeta.cli.resources import check_outputs
from jaxmeta.cli.table_flags import table_keywords
from jaxmeta.data import effect_sizes, write_csv


def run(args: Namespace) -> int:
    check_outputs([args.csv], [args.file], [])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = effect_sizes(args.file, **table_keywords(args))
    # As bytes, so that the table is UTF-8 whatever the console's encoding.
    write_csv(table.reset_index(drop=True), args.csv or sys.stdout.buffer)
    said = dict.fromkeys(table.attrs["notes"], "note") | {str(w.message): "warning" for w in caught}
    for text, kind in said.items():
        print(f"jaxmeta: {kind}: {text}", file=sys.stderr)
    return 0
