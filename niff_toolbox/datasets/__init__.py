"""Measurements that come with the library, and simulated records of the paper's four systems."""

from .measured import load_el_centro, load_lynx_hare
from .simulated import make_duffing, make_energy_sink, make_twenty_storeys, make_two_masses

__all__ = [
    "load_el_centro",
    "load_lynx_hare",
    "make_duffing",
    "make_energy_sink",
    "make_twenty_storeys",
    "make_two_masses",
]
