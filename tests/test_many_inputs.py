"""Many classes and several responses, from the source to the table that the fit reads."""

import numpy as np
import pytest

import dacv
from dacv._api.gaps import treat_gaps
from dacv._api.notes import Notes
from dacv._api.options import Model
from dacv._api.responses import prepare_responses
from dacv._engine.engine import Engine, current_backend
from dacv._engine.plan import make_plan
from dacv._engine.progress import Progress

N = 60
X = np.random.default_rng(0).normal(size=(N, 4))
Y = np.random.default_rng(1).normal(size=(N, 3))
WEIGHT = np.random.default_rng(2).uniform(0.5, 2, N)


def prepared(source, family="gaussian", **options):
    """The responses, their columns, and the warnings."""
    data, backend, notes = dacv.open_data(source, **options), current_backend(), Notes()
    reader = Engine(data, backend, make_plan(data.X, backend.resources()), Progress())
    model = Model.check(family, None, None, True, False, None)
    responses = prepare_responses(treat_gaps(reader, data)[1], model, notes, data)
    parts = responses.table.gather("collect")
    return responses, {k: np.concatenate([part[k] for part in parts]) for k in parts[0]}, notes


@pytest.mark.parametrize(
    "labels", [[10, 2, -1], ["10", "2", "b"], [True, False], [0.5, 1.0, 4.5], [2**60, 2**60 + 1]]
)
@pytest.mark.parametrize("form", [np.array, list, lambda v: np.array(v, object)])
def test_classes_are_coded_in_the_order_of_numpy(labels, form):
    y = labels * (N // len(labels))
    responses, columns, _ = prepared(X, "multinomial", y=form(y), sample_weight=WEIGHT)
    classes, codes = np.unique(y, return_inverse=True)
    assert repr(responses.labels) == repr(classes.tolist())
    assert responses.family.outputs == (len(labels),)
    np.testing.assert_array_equal(columns["y"], codes)
    marks = np.eye(len(labels))[codes]
    np.testing.assert_allclose(responses.y.mean, np.average(marks, 0, WEIGHT))
    np.testing.assert_allclose(responses.y.scatter, WEIGHT @ (marks - responses.y.mean) ** 2)


def test_several_responses_keep_their_columns():
    responses, columns, _ = prepared(X, y=Y, sample_weight=WEIGHT)
    assert (responses.family.outputs, responses.targets, responses.labels) == ((3,), None, None)
    np.testing.assert_array_equal(columns["y"], Y)
    np.testing.assert_allclose(responses.y.mean, np.average(Y, 0, WEIGHT))
    np.testing.assert_allclose(responses.y.scatter, WEIGHT @ (Y - responses.y.mean) ** 2)
    assert responses.checksum != prepared(X, y=Y * [1, 1, 2], sample_weight=WEIGHT)[0].checksum
