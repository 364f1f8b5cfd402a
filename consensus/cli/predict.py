"""`consensus predict`"""

from __future__ import annotations

from argparse import Namespace

from consensus.errors import log, plural, printable
from consensus.experiments import records
from consensus.experiments.fitted import load_model
from consensus.formats.datasets import READING
from consensus.formats.schema import spelled
from consensus.mpi.team import join


def main(arguments: Namespace) -> int:
    with join() as team:
        team.from_leader(lambda: _predict(arguments))
    return 0


def _predict(arguments: Namespace) -> None:
    model = load_model(arguments.model)
    features, targets = model.layout.read(arguments.data, *(getattr(arguments, name) for name in READING))
    predictions = model.decoded(model.coded(features)).tolist()
    score = (
        {} if targets is None else {model.score_name: model.score_from(model.score_sums(features, targets))}
    )
    if arguments.out is not None:
        records.write_csv(arguments.out, ["prediction"], ([value] for value in predictions))
    if arguments.json:
        print(records.to_json({"predictions": predictions, "rows": len(predictions), **score}))
    elif arguments.out is None:
        print(printable("\n".join(map(spelled, predictions))))
    for name, value in score.items():
        log.info("%s %.4g on %s", name, value, plural(len(predictions), "row"))
