"""`jaxmeta example`."""

import sys
from argparse import Namespace

from jaxmeta.data import example, write_csv


def run(args: Namespace) -> int:
    write_csv(example(args.name), sys.stdout)
    return 0
