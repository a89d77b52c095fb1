"""Example 4 of Hao and Bilionis: a nonlinear energy sink, two runs at 4096 Hz.

The paper's measurements are not public, so by default the runs are SIMULATED, at full size. To use your own,
give CSV files with the columns t, base (the shaker's acceleration), displacement and acceleration, in SI units.
"""

import argparse

import figures
import numpy as np
import pandas as pd

from niff_toolbox import NSVI
from niff_toolbox.datasets import make_energy_sink

COLUMNS = ["t", "base", "displacement", "acceleration"]


def variants(data):
    return {"NSVI": data.settings | {"inference": NSVI(collocation="samples")}, "default": {}}


def normalized_mse(fit, X, y):
    """The paper's: 100 times the posterior mean of the squared errors, each over its sensor's variance."""
    mean, sd = fit.simulate(X, {"x": y["displacement"].iloc[0], "v": 0.0}, return_std=True)
    variances = np.array(list(fit.model.noise.values())) ** 2
    return 100 * (((y.to_numpy() - mean) ** 2 + sd**2) / variances).sum(1).mean()


def read(paths):
    table = pd.concat([pd.read_csv(path, usecols=COLUMNS).assign(run=path) for path in paths], ignore_index=True)
    return table[["t", "base", "run"]], table[COLUMNS[2:]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", nargs="+", metavar="CSV", help="one file for each run")
    parser.add_argument("--test", nargs="+", metavar="CSV", default=[])
    parser.add_argument("--duration", type=float, default=90.0, help="of the simulated runs, in seconds")
    parser.add_argument("--out", default=".", help="the folder for the figures")
    arguments = parser.parse_args()

    tests = {path: read([path]) for path in arguments.test}
    if arguments.train:
        X, y = read(arguments.train)
        data = make_energy_sink(["swell"], X.groupby("run")["t"].agg(np.ptp).max())  # for its model and path
        data.X, data.y = X, y
        print("Measured runs. The 'truth' shown is the published set of parameters.")
    else:
        data = make_energy_sink(duration=arguments.duration, random_state=0)
        for signal in ("slow", "fast", "steady", "beats"):
            own = make_energy_sink([signal], arguments.duration, random_state=1)
            tests[f"simulated {signal}"] = own.X, own.y
        print("Simulated runs.")
    fits = figures.fit_all(data, variants(data))
    errors = {
        label: {name: normalized_mse(fit.set_params(n_draws=32), *test) for name, test in tests.items()}
        for label, fit in fits.items()
    }
    print(
        "\nNormalized MSE, of which noise alone gives 200",
        pd.DataFrame(errors).to_string(float_format="{:.3g}".format),
        sep="\n",
    )
    drawn = {"parameters": figures.posteriors(fits, data), "traces": figures.traces(fits, data)}
    if not arguments.train:
        middle, steady = len(data.X) // 4, tests["simulated steady"][0]
        drawn["states"] = figures.states(fits, data, slice(middle, middle + 4096))
        drawn["predictions"] = figures.predictions(fits, data, steady[: len(steady) // 5], {"x": 0.0, "v": 0.0})
    figures.save("energy_sink" if arguments.train else "simulated_energy_sink", arguments.out, **drawn)


if __name__ == "__main__":
    main()
