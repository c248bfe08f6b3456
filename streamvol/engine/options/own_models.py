"""Trying a user's model before it is trusted with bars."""

import math

import numpy as np

from streamvol.common.errors import InputError
from streamvol.model.models import PAPER, Model
from streamvol.model.numba_internals import NumbaError
from streamvol.model.search.search import FixedSearch
from streamvol.model.simulation import sample_path


def checked_model(model: Model) -> Model:
    try:
        y = model.f_inverse(2 * PAPER.m, PAPER)
        sigma, pull, shock = (part(y, PAPER) for part in (model.f, model.g, model.h))
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"each of a model's functions takes a number and the Params: {error}"
        ) from error
    if not math.isclose(sigma, 2 * PAPER.m, rel_tol=1e-6):
        raise InputError("the model's f_inverse does not undo f")
    if not (math.isfinite(pull) and math.isfinite(shock) and shock):
        raise InputError("the model's g and h must be finite, and h not zero")
    try:
        sample_path(model, PAPER, 1, 0, start=y)
        FixedSearch(model, 2, 1, 0).winners(np.full((1, 2), PAPER.m), np.array([PAPER[:3]]))
    except NumbaError as error:
        raise InputError(
            "numba cannot compile the model: use only arithmetic, math and NumPy on single numbers"
        ) from error
    return model
