"""Posterior states and parameters of a differential equation from noisy measurements."""

from .estimators.compare import compare
from .estimators.comparison_plot import plot_comparison
from .estimators.niff import NIFFEstimator
from .exceptions import IdentifiabilityWarning, ModelMismatchWarning
from .model.model import Model
from .paths.bases import Fourier, RadialBasis, ResidualNet
from .stochastic.settings import NPSGLD, NSGLD, NSVI

__version__ = "0.1.0"
__all__ = [
    "NPSGLD",
    "NSGLD",
    "NSVI",
    "Fourier",
    "IdentifiabilityWarning",
    "Model",
    "ModelMismatchWarning",
    "NIFFEstimator",
    "RadialBasis",
    "ResidualNet",
    "compare",
    "plot_comparison",
]
