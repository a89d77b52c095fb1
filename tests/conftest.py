import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("NIFF_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("NIFF_DATA does not name a folder with the public measurements (docs/benchmarks.md)")
    return Path(folder)
