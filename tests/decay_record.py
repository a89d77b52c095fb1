"""A small simulated record, and the filters, for the tests of the baselines."""

from functools import partial

import numpy as np
import pytest

from baselines import EKFEstimator, ParticleFilterEstimator, UKFEstimator
from niff_toolbox import Model

LIU_WEST = partial(ParticleFilterEstimator, method="liu-west", n_particles=1000)
FILTERS = pytest.mark.parametrize("method", [UKFEstimator, EKFEstimator, LIU_WEST], ids=["ukf", "ekf", "pf"])
DECAY = Model({"x": "-k*x"}, {"y": "x"}, {"k": "lognormal(0, 1)"}, {"x": 2.0}, noise=0.05, process_noise=0)
TIMES = np.linspace(0, 3, 31)
READINGS = DECAY.simulate(TIMES, {"k": 0.7}, noise=True, random_state=0)[:, 0]
