"""Kalman and particle filters, as estimators of a ``niff_toolbox.Model``."""

from .kalman.estimators import EKFEstimator, UKFEstimator
from .particle.estimator import ParticleFilterEstimator

__all__ = ["EKFEstimator", "ParticleFilterEstimator", "UKFEstimator"]
