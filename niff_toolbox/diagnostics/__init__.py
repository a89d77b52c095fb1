"""Checks of a fit, and the warnings that they raise."""
