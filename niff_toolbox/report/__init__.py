"""The HTML report, and the plots behind each estimator's ``plot_`` methods."""

from .page import write_report

__all__ = ["write_report"]
