"""NIFF beside its peers on the same data. Run: make bench, or python benchmarks/bench.py [--cap SECONDS] [PART ...]

Each row is a process of its own, held to one core or two. A time covers ``fit`` and ``summary()``.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

RECORDS, ENOUGH_SECONDS = 9, 8  # warm calls end at whichever comes first
# Means and standard deviations of Stan's reference draws for the pelts, from posteriordb.
PELT_MEANS, PELT_SPREADS = np.array([0.5469, 0.02775, 0.8001, 0.02409]), np.array([0.063, 0.00415, 0.0894, 0.00353])


def niff(model, X, jobs, **settings):
    from niff_toolbox import NIFFEstimator

    def solve(y):
        fit = NIFFEstimator(model, n_jobs=jobs, random_state=0, **settings).fit(X, y)
        return fit.summary()["mean"].to_numpy()[: len(model._declaration.unknown)]

    return solve


def duffing(rows=5001):
    """Makers of solvers by name, a maker of records, and a measure of error: the worst in a parameter."""
    import peers
    from duffing_record import MODEL, TRUTH, readings, true_states

    t, states = true_states(rows)
    solvers = {
        "NIFF, laplace": partial(niff, MODEL, t, inference="laplace"),
        "NIFF, default": partial(niff, MODEL, t),
        "filterpy UKF": lambda _: peers.filterpy_ukf(t),
        "dynamax EKS": lambda _: peers.dynamax_smoother(t),
        "SciPy shooting": lambda _: peers.scipy_duffing(t),
        "NUTS from the truth": lambda _: peers.nuts_duffing(t, True),
        "NUTS from the prior": lambda _: peers.nuts_duffing(t, False),
    }
    return solvers, partial(readings, states), lambda found: np.abs(found - [*TRUTH.values()]).max()


def pelts():
    """The model and priors are posteriordb's. The error is the worst of a mean, in Stan's standard deviations."""
    import peers

    from niff_toolbox import Model
    from niff_toolbox.datasets import load_lynx_hare

    rate, coupling, table = "normal(1, 0.5, lower=0)", "normal(0.05, 0.05, lower=0)", load_lynx_hare()
    model = Model(
        {"H": "H*(a - b*L)", "L": "L*(d*H - c)"},
        {"hare": "H", "lynx": "L"},
        {"a": rate, "b": coupling, "c": rate, "d": coupling},
        dict.fromkeys("HL", "lognormal(log(10), 1)"),
        noise={name: {"family": "lognormal", "scale": "lognormal(-1, 1)"} for name in ("hare", "lynx")},
        process_noise=0,
        positive=["H", "L"],
    )
    t, y = np.arange(21.0), table[["hare", "lynx"]].to_numpy()
    solvers = {
        "NIFF, default": partial(niff, model, t),
        "SciPy shooting": lambda _: peers.scipy_pelts(t),
        "NUTS from the mode": lambda _: peers.nuts_pelts(t, True),
        "NUTS from the prior": lambda _: peers.nuts_pelts(t, False),
    }
    return solvers, lambda _: y, lambda found: np.abs((found - PELT_MEANS) / PELT_SPREADS).max()


def circuit():
    import silverbox

    rows = silverbox.load(os.environ["NIFF_DATA"])[silverbox.TRAINING]
    return {"NIFF, default": partial(niff, silverbox.MODEL, rows)}, lambda _: rows["V2"], lambda _: np.nan


def from_paper(maker):
    """The error is the worst in a parameter, as a share of it."""
    from niff_toolbox import datasets

    data = getattr(datasets, maker)(random_state=0)
    truth = [value for name, value in data.truth.items() if "(" not in name]
    solvers = {"NIFF, default": partial(niff, data.model, data.X)}
    return solvers, lambda _: data.y, lambda found: np.abs(found / truth - 1).max()


PROBLEMS = {
    "duffing": duffing,
    "pelts": pelts,
    "silverbox": circuit,
    "storeys": partial(from_paper, "make_twenty_storeys"),
    "sink": partial(from_paper, "make_energy_sink"),
}


def timed(solve, y):
    began = time.perf_counter()
    found = solve(y)
    return time.perf_counter() - began, found


def measure(problem, method, cores):
    """Prints a line after each call, so that a process stopped at the cap has still said what it had."""
    solvers, record, error = PROBLEMS[problem]()
    solve, times, errors = solvers[method](cores), [], []
    while len(times) <= RECORDS and sum(times[1:]) < ENOUGH_SECONDS:
        seconds, found = timed(solve, record(len(times)))
        times, errors = [*times, seconds], [*errors, float(error(found))]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        print(json.dumps([times[0], np.median(times[1:] or np.nan), peak, np.median(errors)]), flush=True)


def in_turns():
    """The quick methods take turns on each fresh record, so that a busy moment slows them alike."""
    solvers, record, _ = duffing()
    names = ["filterpy UKF", "NIFF, laplace", "NIFF, default", "dynamax EKS"]
    try:
        made = [solvers[name](1) for name in names]
    except ImportError:
        made = [solvers[name](1) for name in names[:-1]]
    seconds = np.array([[timed(solve, record(seed))[0] for solve in made] for seed in range(16)])[1:]
    for name, own in zip(names, seconds.T):
        print(f"| {name} | {np.median(own):.3g} | {np.median(seconds[:, 0] / own):.3g} |")
    if "NIFF_DATA" in os.environ:
        (solvers, record, _), (ours, rows, _) = duffing(65_062), circuit()
        theirs, solve = solvers["filterpy UKF"](1), ours["NIFF, default"](1)
        before, peer, after = (timed(*pair)[0] for pair in ((solve, rows(0)), (theirs, record(0)), (solve, rows(0))))
        print(f"| filterpy UKF, 65,062 rows | {peer:.3g} | 1 |")
        print(f"| NIFF on the Silverbox, before and after it | {before:.3g}, {after:.3g} | {peer / after:.3g} |")


def child(arguments, cores, cap, **environment):
    """Its output, and how it failed, if it did."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(cores))
    command, settings = (
        [sys.executable, __file__, "--child", str(cores), *arguments],
        os.environ | threads | {"JAX_TRACEBACK_FILTERING": "off"} | environment,  # so that its last line is the error
    )
    try:
        done = subprocess.run(command, env=settings, capture_output=True, timeout=cap)
    except subprocess.TimeoutExpired as stopped:
        return (stopped.stdout or b"").decode(), f"stopped at {cap:g} s"
    return done.stdout.decode(), done.stderr.decode().strip().splitlines()[-1][:80] if done.returncode else ""


def row(problem, method, cores, cap, label=None, **environment):
    output, failure = child([problem, method], cores, cap, **environment)
    cells = [
        f"{value:.3g}" if value < 1e3 else f"{value:.0f}" for value in json.loads(["[]", *output.splitlines()][-1])
    ]
    cells = [cell.replace("nan", "") for cell in cells] or [""] * 4
    print("|", " | ".join([problem, label or method, str(cores), *cells, failure]), "|", flush=True)


def start_up():
    # pip has compiled the other packages to bytecode, so an editable install may keep its own too.
    settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}

    def seconds(*arguments):
        return timed(
            partial(subprocess.run, env=settings, capture_output=True, check=True), [sys.executable, *arguments]
        )[0]

    with tempfile.TemporaryDirectory() as folder:
        commands = ("-m", "niff_toolbox", "demo", "--out", folder), ("-c", "import torch, sklearn, pandas, matplotlib")
        demo, imports = np.median([[seconds(*command) for command in commands] for _ in range(6)][1:], 0)
    print(f"niff demo takes {demo:.1f} s, and importing torch, scikit-learn, pandas and matplotlib {imports:.1f} s.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PROBLEMS, "turns", "start"])
    parser.add_argument("--cap", type=float, default=120, help="seconds for one row")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.child:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: arguments.child])
        return measure(*arguments.parts, arguments.child) if arguments.parts != ["turns"] else in_turns()
    print("| Problem | Method | Cores | First call, s | Warm, s | Peak MB | Error | |\n" + "|---" * 8 + "|")
    for problem in (part for part in arguments.parts if part in PROBLEMS):
        if problem == "silverbox" and "NIFF_DATA" not in os.environ:
            print("| silverbox | | | | | | | NIFF_DATA is not set |")
            continue
        for method in PROBLEMS[problem]()[0]:
            for cores in (1, 2):
                row(problem, method, cores, arguments.cap)
    if "turns" in arguments.parts:
        print("\n| In turns, on one core | Seconds | Times faster than filterpy |\n|---|---|---|")
        print(*child(["turns"], 1, None), flush=True)
    if "start" in arguments.parts:
        with tempfile.TemporaryDirectory() as cache:
            row(
                "duffing", "NIFF, default", 1, None, "NIFF, nothing cached", NUMBA_CACHE_DIR=cache, NIFF_CACHE_DIR=cache
            )
        start_up()


if __name__ == "__main__":
    main()
