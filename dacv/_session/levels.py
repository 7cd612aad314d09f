"""The weight of each level that one-hot encoding made, found during the first pass."""

import numpy as np

from dacv._data.selections import Features
from dacv._data.sources import as_numbers
from dacv._engine.program import Band, Program, scan
from dacv._engine.tables import Table
from dacv._math.types import Totals


def _weigh(band: Band) -> Totals:
    weight = band.weight
    if "exposure" in band.known:
        weight = weight * as_numbers(band.known["exposure"], "exposure", int(band.row[0]))
    return {"weights": np.ravel(weight @ band.X)}


def level_weights(features: Features, raw: Table) -> Program[dict[str, float]]:
    """`raw` has the per-row inputs as they were given."""
    own = list(features.categories.values())
    if not own:
        return {}
    weights = (yield from scan("scan", _weigh, beside=raw))["weights"]
    return {features.names[at]: float(weights[at]) for at in np.concatenate(own)}
