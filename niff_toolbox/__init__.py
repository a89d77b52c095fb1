"""Posterior states and parameters of a differential equation from noisy measurements."""

from .estimators.niff import NIFFEstimator
from .exceptions import IdentifiabilityWarning, ModelMismatchWarning
from .model.model import Model

__version__ = "0.1.0"
__all__ = ["IdentifiabilityWarning", "Model", "ModelMismatchWarning", "NIFFEstimator"]
