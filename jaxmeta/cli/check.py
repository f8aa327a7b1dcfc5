"""`jaxmeta check`."""

import json
from argparse import Namespace
from typing import Any

import numpy as np

from jaxmeta.analysis.specification.keywords import Keywords, from_table
from jaxmeta.analysis.summary import strict
from jaxmeta.cli.matrix_files import matrix_files
from jaxmeta.cli.model_flags import model_keywords
from jaxmeta.cli.resources import check_outputs, load_function
from jaxmeta.cli.table_flags import table_keywords
from jaxmeta.data import write_csv
from jaxmeta.errors import InputError
from jaxmeta.gradients.check import check_gradients, check_subject
from jaxmeta.gradients.result import GradientCheck
from jaxmeta.gradients.subject import of_studies

MISMATCH = 1


def run(args: Namespace) -> int:
    functions = [args.fit, args.penalty, args.adjusted_score]
    check_outputs([args.csv], [args.file, *matrix_files(args)], functions)
    result = _checked(args, *map(load_function, functions))
    if args.csv:
        write_csv(result.to_frame(), args.csv)
    comparisons = strict(result.to_frame().to_dict("records"))
    print(
        json.dumps({"ok": result.ok, "comparisons": comparisons}, indent=2) if args.json else result
    )
    return 0 if result.ok else MISMATCH


def _checked(args: Namespace, fit: Any, penalty: Any, adjusted_score: Any) -> GradientCheck:
    model = model_keywords(args)
    solver = model.pop("solver", None)
    if args.file and not fit:
        keywords = Keywords(*(model.pop(name, None) for name in Keywords._fields))
        studies, spec = from_table(args.file, keywords, **model, **table_keywords(args))
        subject, rng = of_studies(studies, spec, penalty, solver), np.random.default_rng(0)
        return check_subject(subject, None, adjusted_score, args.tolerance, rng)
    if args.file or model:
        raise InputError("Give either a table, with the flags for its model, or --fit.")
    given = {"penalty": penalty, "adjusted_score": adjusted_score, "solver": solver}
    return check_gradients(fit and fit(), tolerance=args.tolerance, **given)
