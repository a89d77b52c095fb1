"""Measurements that come with the library."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["load_lynx_hare"]


def load_lynx_hare() -> pd.DataFrame:
    """Snowshoe hare and Canada lynx pelts taken by the Hudson's Bay Company, 1900 to 1920, in thousands.

    The columns are ``year``, ``hare`` and ``lynx``. The counts are from C. Gordon Hewitt, *The Conservation
    of the Wild Life of Canada* (1921), as tabulated in posteriordb.
    """
    with resources.files(__name__).joinpath("lynx_hare.csv").open("rb") as file:
        return pd.read_csv(file, comment="#")
