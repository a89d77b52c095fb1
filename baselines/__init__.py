"""Kalman and particle filters, as estimators of a ``niff_toolbox.Model``. None is included yet."""
