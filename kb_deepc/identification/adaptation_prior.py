"""The prior of the online correction (`adapt`): the Gram matrix of its regressors, and the recorded residual levels."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_banded

from kb_deepc.arrays import Array
from kb_deepc.dataset import Dataset
from kb_deepc.identification.cross_validation import cut_blocks
from kb_deepc.identification.regression_data import JITTER
from kb_deepc.mpc.identified_model import IdentifiedModel
from kb_deepc.mpc.predictors.windows import Windows
from kb_deepc.runtime.adaptation import SMOOTHING, TREND, Prior


def with_adaptation_prior(model: IdentifiedModel, data: Dataset) -> IdentifiedModel:
    """Return `model` with its prior. The inputs in `data` must already have passed through the actuator limits.

    The correction does not apply to lifted coordinates, so nonlinear outputs are computed from the predicted states.
    """
    predictor, correction = model.predictor, model.predictor.correction(0)
    tape, count, rows = correction.tape(0), len(correction.terms), predictor.past + 2
    terms, squares = [], []
    for x, u in cut_blocks(Windows(data, 1, predictor.past)).episodes:
        trajectory = np.hstack([predictor.unwrapped(x), np.vstack([u[:1], u])])
        values = tape(sliding_window_view(trajectory.ravel(), rows * trajectory.shape[1])[:: trajectory.shape[1]])
        residuals, increments = np.split(values[:, count:], 2, axis=1)
        smooth = _low_pass(residuals, SMOOTHING)
        terms.append(values[:, :count])
        squares.append(np.stack([residuals, smooth, smooth - _low_pass(smooth, TREND), increments], axis=1) ** 2)
    regressors, levels = np.vstack(terms), np.vstack(squares).mean(axis=0)
    # With noise-free data, the floor keeps tiny residuals from looking like a plant change, and avoids division by 0.
    floor = JITTER**2 * levels[-1] + 1e-200
    prior = Prior(regressors.T @ regressors / len(regressors), np.maximum(levels, floor))
    return replace(model, prior=prior, evaluated=np.ones_like(model.evaluated))


def _low_pass(values: Array, gain: float) -> Array:
    """Solve y[k] - (1 - gain) y[k-1] = gain values[k]. scipy.signal would take long to import for this alone."""
    bands = np.outer([0, 1, gain - 1], np.ones(len(values)))
    return np.asarray(solve_banded((1, 1), bands, gain * values, check_finite=False))
