"""Simulated problems of many kinds, for the robustness benchmark."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from niff_toolbox import Model

LOGNORMAL = {"family": "lognormal"}


@dataclass
class System:
    """``truth`` maps the names of ``summary()`` to values. Priors are off the truth by a factor near 2."""

    dynamics: dict
    outputs: dict
    truth: dict
    X: object
    keys: dict

    def model(self, rng):
        parameters = {
            name: f"lognormal({np.log(value) + 0.7 * rng.standard_normal():.3f}, 1)"
            for name, value in self.truth.items()
            if "(" not in name
        }
        return Model(self.dynamics, self.outputs, parameters, **self.keys)

    @property
    def is_exact(self):
        return not any(name.startswith("process_noise") for name in self.truth)


def system(dynamics, outputs, parameters, initial, noise, X, process_noise=(), **keys):
    truth = parameters | {f"{name}(0)": value for name, value in zip(dynamics, initial)}
    truth |= {f"noise({name})": value for name, value in zip(outputs, noise)}
    truth |= {f"process_noise({name})": value for name, value in zip(dynamics, process_noise)}
    keys = {key.removeprefix("stated_"): value for key, value in keys.items()}
    return System(dynamics, outputs, truth, X, keys)


def grid(end, rows):
    return np.linspace(0, end, rows)


def uneven(end, rows):
    return np.r_[0, np.sort(np.random.default_rng(0).uniform(0, end, rows - 1))]


def driven(end, rows, signal):
    return pd.DataFrame({"t": grid(end, rows), "u": signal(grid(end, rows))})


PREDATION = {"h": "a*h - b*h*l", "l": "d*h*l - c*l"}, {"H": "h", "L": "l"}
RATES = {"a": 0.6, "b": 0.03, "c": 0.8, "d": 0.02}
SPRING = {"x": "v", "v": "-c*v - k*x"}, {"y": "x"}
BRUSSELATOR = {"x": "a + x^2*y - (b + 1)*x", "y": "b*x - x^2*y"}, {"X": "x", "Y": "y"}

# fmt: off
SYSTEMS = {
    "decay": system({"x": "-k*x"}, {"y": "x"}, {"k": 0.7}, [5], [0.1], uneven(6, 25)),
    "cooling": system({"T": "-k*(T - room)"}, {"y": "T"}, {"k": 2e-3, "room": 293}, [360], [0.3],
                      1.7e9 + grid(2000, 200)),
    "logistic": system({"n": "r*n*(1 - n/K)"}, {"y": "n"}, {"r": 0.5, "K": 4e6}, [2e3], [0.1], grid(30, 31),
                       positive=["n"], stated_noise={"y": LOGNORMAL}),
    "logistic_additive": system({"n": "r*n*(1 - n/K)"}, {"y": "n"}, {"r": 0.8, "K": 100}, [1], [3],
                                grid(15, 60), positive=["n"]),
    "predation": system(*PREDATION, RATES, [30, 5], [0.15, 0.15], grid(25, 40), positive=["h", "l"],
                        stated_noise=dict.fromkeys("HL", LOGNORMAL)),
    "predation_additive": system(*PREDATION, RATES, [30, 5], [3, 2], uneven(25, 80)),
    "epidemic": system({"S": "-beta*S*I/1000", "I": "beta*S*I/1000 - gamma*I"}, {"y": "I"},
                       {"beta": 1.2, "gamma": 0.35}, [995, 5], [8], grid(25, 50), positive=["S", "I"],
                       stated_initial={"S": 995}),
    "absorption": system({"gut": "-ka*gut", "c": "ka*gut/V - ke*c"}, {"y": "c"},
                         {"ka": 3.0, "ke": 0.08, "V": 30}, [300, 0], [0.05], np.geomspace(0.1, 30, 14),
                         start=0, stated_initial={"gut": 300, "c": 0}, stated_noise={"y": LOGNORMAL}),
    "enzyme": system({"s": "-V*s/(K + s)"}, {"y": "s"}, {"V": 2e-6, "K": 3e-5}, [1e-4], [1e-6],
                     np.repeat(grid(120, 20), 3)),
    "chain": system({"a": "-k1*a", "b": "k1*a - k2*b", "c": "k2*b"}, {"B": "b", "C": "c"},
                    {"k1": 2.0, "k2": 0.3}, [1, 0, 0], [0.01, 0.02], uneven(12, 50),
                    stated_initial={"b": 0, "c": 0}),
    "robertson": system({"a": "k3*b*c - k1*a", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"},
                        {"A": "a", "B": "b", "C": "c"}, {"k1": 0.04, "k2": 3e7, "k3": 1e4}, [1, 0, 0],
                        [0.03] * 3, np.geomspace(1e-4, 100, 50), start=0,
                        stated_initial={"a": 1, "b": 0, "c": 0},
                        stated_noise=dict.fromkeys("ABC", LOGNORMAL)),
    "ring_down": system(*SPRING, {"c": 2.0, "k": 4e4}, [1e-3, 0], [5e-5], grid(2, 2000)),
    "sparse_cycles": system(*SPRING, {"c": 0.02, "k": 39.0}, [1, 0], [0.1], uneven(60, 500)),
    "pendulum": system({"q": "w", "w": "-g*sin(q) - b*w"}, {"y": "q"}, {"g": 9.8, "b": 0.1}, [2.8, 0], [0.05],
                       grid(30, 600)),
    "van_der_pol": system({"x": "v", "v": "mu*(1 - x^2)*v - k*x"}, {"y": "x"}, {"mu": 3.0, "k": 1.0}, [1, 0],
                          [0.1], grid(40, 400)),
    "neuron": system({"v": "c*(v - v^3/3 + r)", "r": "-(v - a + b*r)/c"}, {"y": "v"},
                     {"a": 0.2, "b": 0.2, "c": 3.0}, [-1, 1], [0.2], grid(20, 200)),
    "brusselator": system(*BRUSSELATOR, {"a": 1.0, "b": 3.0}, [1, 1], [0.25, 0.25], grid(25, 120),
                          positive=["x", "y"]),
    "lorenz": system({"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}, {"X": "x"},
                     {"s": 10.0, "r": 28.0, "b": 2.67}, [-5, -7, 20], [0.5], grid(10, 500)),
    "pulse": system({"x": "g*u - k*x"}, {"y": "x"}, {"g": 40.0, "k": 0.4}, [0], [0.05],
                    driven(20, 401, lambda t: 1.0 * (np.abs(t - 7) < 0.01)), inputs={"u": "hold"}),
    "chirp": system({"x": "v", "v": "g*u - c*v - k*x - k3*x^3"}, {"y": "x"},
                    {"g": 5.0, "c": 0.4, "k": 9.0, "k3": 2.0}, [0, 0], [0.03],
                    driven(60, 1500, lambda t: np.sin(t + 0.04 * t**2)), inputs={"u": "cubic"}),
    "accelerometer": system({"x": "v", "v": "u - c*v - k*x"}, {"y": "u - c*v - k*x"}, {"c": 0.5, "k": 25.0},
                            [0, 0], [0.1], driven(30, 1500, lambda t: np.sin(3 * t) + np.sin(5.3 * t)),
                            inputs=["u"]),
    "tank": system({"h": "u - k*sqrt(h)"}, {"y": "h"}, {"k": 0.5}, [4], [0.05],
                   driven(40, 100, lambda t: 0.3 + 0.5 * (t > 20)), inputs={"u": "hold"}, positive=["h"]),
    "relaxation_noise": system({"x": "-k*(x - m)"}, {"y": "x"}, {"k": 1.0, "m": 2.0}, [2], [0.2],
                               uneven(60, 400), process_noise=[0.7]),
    "spring_noise": system(*SPRING, {"c": 0.4, "k": 4.0}, [0, 0], [0.1], grid(100, 1000),
                           process_noise=[0, 0.8]),
    "double_well_noise": system({"x": "a*x - b*x^3"}, {"y": "x"}, {"a": 2.0, "b": 2.0}, [1], [0.1],
                                grid(60, 600), process_noise=[0.7]),
}
# fmt: on
