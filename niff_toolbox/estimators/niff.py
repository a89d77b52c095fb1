"""The Neural Information Field Filter as a scikit-learn estimator."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..exceptions import located, shorten
from ..inference.engine import infer
from ..model.declaration import Declaration
from ..model.model import Model
from ..model.system import System
from ..model.values import number, per_element
from ..posterior.outer import posterior_of
from ..progress import Report
from ..records.experiments import Experiment
from .base import Fitted, StateEstimator

_CHOICES: dict[str, tuple[Any, ...]] = {
    "inference": ("auto", "laplace"),
    "path": (None,),
    "beta_initial": (math.inf,),
    "kernel": (None,),
    "partition": ("auto", "analytic"),
}


class NIFFEstimator(StateEstimator):
    """The posterior of a model's states and parameters, with no starting values and no tuning.

    Parameters
    ----------
    model : Model
    inference : {"auto", "laplace"}
        "laplace" is the Gaussian approximation. "auto" checks it, and corrects it by importance
        sampling where it falls short.
    path : None
        Piecewise cubics, refined as needed.
    beta : float or dict, optional
        β₁ of Hao and Bilionis, ``1 / (2 s²)`` for process noise ``s``, for all states or by state.
        It overrides the model's ``process_noise``.
    beta_initial, kernel
        The path starts exactly at the initial state: β₂ is infinite, and there is no other kernel.
    partition : {"auto", "analytic"}
        log Z is computed analytically.
    n_draws : int
        The number of posterior draws behind predictions and intervals.
    n_jobs : int, optional
        Has no effect: the engine runs on one thread.
    progress : {"auto", True, False}
        "auto" shows a bar during long work, in a terminal or notebook only.
    random_state : int or NumPy generator, optional
        Makes the fit, and all that follows from it, repeatable.

    Attributes
    ----------
    parameters_ : dict
        The posterior mean of each unknown, by its name in ``summary()``.
    log_evidence_ : float
        The log marginal likelihood of the readings.
    diagnostics_ : dict
        What was checked and found.
    """

    def __init__(
        self,
        model: Model,
        *,
        inference: Any = "auto",
        path: Any = None,
        beta: Any = None,
        beta_initial: float = math.inf,
        kernel: Any = None,
        partition: str = "auto",
        n_draws: int = 1000,
        n_jobs: int | None = None,
        progress: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.inference = inference
        self.path = path
        self.beta = beta
        self.beta_initial = beta_initial
        self.kernel = kernel
        self.partition = partition
        self.n_draws = n_draws
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def _declaration(self) -> Declaration:
        model = super()._declaration()
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(
                    f"{name} must be {' or '.join(map(repr, choices))}, not {shorten(getattr(self, name))}"
                )
        if self.beta is None:
            return model
        table = (
            dict(self.beta)
            if isinstance(self.beta, Mapping)
            else dict.fromkeys(model.state_shapes, self.beta)
        )
        levels = dict(zip(model.states, model.process_noise))
        for name, beta in zip(model.states, per_element("beta", table, model.state_shapes, "a state")):
            with located(f"beta for {name!r}"):
                if beta is not None and beta != math.inf and not number(beta) > 0:
                    raise ValueError(f"it must be above 0, not {beta}")
            levels[name] = levels[name] if beta is None else (2 * beta) ** -0.5
        return self.model.replace(process_noise=levels)._declaration

    def _infer(
        self, system: System, experiments: Sequence[Experiment], rng: np.random.Generator, report: Report
    ) -> Fitted:
        result = infer(system, experiments, self.inference == "auto", rng, report)
        return Fitted(posterior_of(result, rng), result.log_evidence, result.diagnostics, result.doubts)
