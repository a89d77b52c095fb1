"""What the tests of the command line share."""

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from niff_toolbox.cli.app import app

DECAY = """
process_noise = 0
dynamics = { x = "-k*x" }
outputs = { y = "x" }
parameters = { k = "lognormal(0, 1)" }
"""


def decay(start=2.0, rows=30, seed=0):
    """Simulated readings of a decay at the rate 0.5, ten to a unit of time."""
    t = np.arange(rows) / 10
    return pd.DataFrame({"t": t, "y": start * np.exp(-0.5 * t) + np.random.default_rng(seed).normal(0, 0.002, rows)})


def niff(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def refusal(*arguments):
    """The one message with which a command fails."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code, result.stderr.count("Error: ")) == (1, 1), result.stderr
    assert result.stderr.splitlines()[-1].startswith("Error: ")
    return result.stderr.splitlines()[-1]


def means(result):
    """The first two columns of a printed summary."""
    rows = [line.rsplit(maxsplit=5) for line in result.stdout.splitlines()[2:]]
    return {row[0]: float(row[1]) for row in rows}
