"""Equations as callable code: a scalar graph, compiled by Numba or run through PyTorch."""
