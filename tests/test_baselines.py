"""The filters on nonlinear equations: against filterpy and quadrature, their warnings, and their errors."""

import copy
import pickle
from functools import partial

import lynx_hare
import numpy as np
import pandas as pd
import pytest
from duffing_record import MODEL, NOISE, TRUTH, readings, true_states
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from baselines import EKFEstimator, ParticleFilterEstimator, UKFEstimator
from baselines.kalman.linearize import decode, transform_table
from baselines.particle.swarm import systematic
from niff_toolbox import Model, ModelMismatchWarning, NIFFEstimator
from niff_toolbox.datasets import load_lynx_hare
from niff_toolbox.model import noise
from niff_toolbox.model.priors import Coordinates, parse_prior

LIU_WEST = partial(ParticleFilterEstimator, method="liu-west", n_particles=1000)
FILTERS = pytest.mark.parametrize("method", [UKFEstimator, EKFEstimator, LIU_WEST], ids=["ukf", "ekf", "pf"])
DECAY = Model({"x": "-k*x"}, {"y": "x"}, {"k": "lognormal(0, 1)"}, {"x": 2.0}, noise=0.05, process_noise=0)
TIMES = np.linspace(0, 3, 31)
READINGS = DECAY.simulate(TIMES, {"k": 0.7}, noise=True, random_state=0)[:, 0]


def logistic(z, dt):
    x, rate = z
    return np.array([1 / (1 + (1 / x - 1) * np.exp(-rate * dt)), rate])


def filterpy_ukf(alpha, kappa):
    # The parameter goes first, as the sigma points depend on the order of the Cholesky factor.
    points = MerweScaledSigmaPoints(2, alpha, 2.0, kappa)
    kalman = UnscentedKalmanFilter(2, 1, 1.0, lambda z: z[1:] ** 2, lambda z, dt: logistic(z[::-1], dt)[::-1], points)
    kalman.x, kalman.P = np.array([1.0, 0.3]), np.diag([0.3, 0.05]) ** 2
    kalman.Q, kalman.R = np.zeros((2, 2)), np.array([[0.03**2]])
    return kalman


@pytest.mark.parametrize(("alpha", "kappa"), [(0.1, 0.0), (1.0, 1.0)])
def test_one_pass_of_the_ukf_is_filterpys(alpha, kappa):
    growth = Model(
        {"x": "r*x*(1 - x)"},
        {"y": "x^2"},
        {"r": "normal(1, 0.3)"},
        {"x": "normal(0.3, 0.05)"},
        noise=0.03,
        process_noise=0,
        start=0,
    )
    t = np.array([0.4, 0.5, 1.3, 1.3, 2.0, 3.5])
    y = growth.simulate(t, {"r": 1.2, "x(0)": 0.28}, noise=True, random_state=0)
    y[2:4] = np.sort(y[2:4], axis=0)  # readings that share a time are taken in rising order
    kalman, gaps, means, covariances, evidence = (
        filterpy_ukf(alpha, kappa),
        np.diff(t, prepend=0),
        [],
        [],
        0.0,
    )
    for gap, reading in zip(gaps, y):
        kalman.predict(gap)  # over a gap of 0 as well, or the update would reuse stale sigma points
        kalman.update(reading)
        means.append(kalman.x.copy())
        covariances.append(kalman.P.copy())
        evidence += kalman.log_likelihood
    smoothed = kalman.rts_smoother(np.array(means), np.array(covariances), dts=gaps[1:])[:2]

    fit, rows = UKFEstimator(growth, alpha=alpha, kappa=kappa, max_passes=1).fit(t, y), [0, 1, 3, 4, 5]
    for filtered, (mean, covariance) in ((True, map(np.array, (means, covariances))), (False, smoothed)):
        found = np.array(fit.predict_states(t[rows], return_std=True, filtered=filtered))[..., 0]
        np.testing.assert_allclose(found, [mean[rows, 1], np.sqrt(covariance[rows, 1, 1])], atol=1e-6)
    assert fit.parameters_["r"] == pytest.approx(kalman.x[0], abs=1e-6)
    assert fit.log_evidence_ == pytest.approx(evidence, abs=1e-5)


@pytest.mark.parametrize("method", [UKFEstimator, EKFEstimator])
def test_kalman_smooths_the_duffing_record(method):
    t, states = true_states()
    fit = method(MODEL.replace(noise=NOISE), n_draws=128, random_state=0).fit(t, readings(states, 0))
    assert np.sqrt(np.mean((fit.predict_states(t) - states) ** 2)) < 0.03
    found = fit.summary().loc[list(TRUTH)]
    assert (abs(found["mean"] - pd.Series(TRUTH)) < 3 * found["sd"]).all()


def test_particles_smooth_every_fifth_row_of_the_duffing_record():
    t, states = (array[::5] for array in true_states())
    fit = LIU_WEST(MODEL.replace(noise=NOISE), n_particles=2000, n_draws=128, random_state=0)
    fit.fit(t, readings(states, 0))
    smoothed, filtered = (np.sqrt(np.mean((fit.predict_states(t, filtered=f) - states) ** 2)) for f in (0, 1))
    assert smoothed < 0.06 and smoothed < filtered


class LaplaceNoise(noise.Family):
    """A family that the particle filter has never heard of."""

    name = "laplace"

    def expand(self, reading, output, scale):
        residual = (output - reading) / scale
        return np.abs(residual) + np.log(2 * scale), np.tanh(residual), 1 / scale

    def quantile(self, output, scale, level):
        return stats.laplace.ppf(level, output, scale)


@pytest.mark.parametrize(
    ("method", "family"),
    [
        (partial(ParticleFilterEstimator, n_particles=4000), "laplace"),
        (partial(ParticleFilterEstimator, method="liu-west"), "laplace"),
        (ParticleFilterEstimator, "lognormal"),
        (UKFEstimator, "lognormal"),
        (EKFEstimator, "lognormal"),
    ],
)
def test_other_noise_families_match_quadrature(method, family, monkeypatch):
    monkeypatch.setitem(noise.FAMILIES, "laplace", LaplaceNoise())
    model = DECAY.replace(noise={"y": {"family": family, "scale": 0.1}})
    y = model.simulate(TIMES, {"k": 0.7}, noise=True, random_state=0)[:, 0]
    k = np.linspace(0.3, 1.2, 2001)
    path = 2 * np.exp(-np.outer(k, TIMES))
    law = stats.laplace(path, 0.1) if family == "laplace" else stats.lognorm(0.1, scale=path)
    logs = law.logpdf(y).sum(1) + stats.lognorm(1).logpdf(k)
    mean = special.softmax(logs) @ k
    sd = np.sqrt(special.softmax(logs) @ (k - mean) ** 2)
    fit = method(model, random_state=0).fit(TIMES, y)
    assert fit.summary().loc["k", ["mean", "sd"]].tolist() == pytest.approx([mean, sd], abs=0.2 * sd)
    assert fit.log_evidence_ == pytest.approx(special.logsumexp(logs) + np.log(k[1] - k[0]), abs=0.3)


def test_smc2_finds_the_evidence_of_the_pelts_under_wide_priors():
    pelts = load_lynx_hare()[:16]
    fits = ParticleFilterEstimator(lynx_hare.MODEL, n_particles=400), NIFFEstimator(lynx_hare.MODEL)
    found, reference = (fit.set_params(random_state=0).fit(pelts, pelts).log_evidence_ for fit in fits)
    assert found == pytest.approx(reference, abs=1)


def test_kalman_sends_other_families_to_the_particle_filter(monkeypatch):
    monkeypatch.setitem(noise.FAMILIES, "laplace", LaplaceNoise())
    with pytest.raises(ValueError, match=r"'y' is laplace\. ParticleFilterEstimator"):
        EKFEstimator(DECAY.replace(noise={"y": {"family": "laplace"}})).fit(TIMES, READINGS)


@FILTERS
def test_auto_process_noise_finds_the_state_that_is_driven(method):
    model = Model({"a": "-a", "b": "-b"}, {"ya": "a", "yb": "b"}, noise=0.1)
    t = np.arange(150) / 10
    y = model.simulate(t, {"a(0)": 1, "b(0)": 1, "process_noise(a)": 0.4}, noise=True, random_state=0)
    found = method(model, random_state=0).fit(t, y).summary()
    assert abs(found.loc["process_noise(a)", "mean"] - 0.4) < 3 * found.loc["process_noise(a)", "sd"] < 0.2
    assert found.loc["process_noise(b)", "q95"] < 0.08


@FILTERS
def test_a_pytorch_function_that_cannot_be_lowered_gives_the_same_fit(method):
    def rates(t, x, p, u):
        return {"x": -p["k"] * x["x"] * (1 + 0 * p["k"].lgamma())}

    fits = [method(m, random_state=0).fit(TIMES[:8], READINGS[:8]) for m in (DECAY, DECAY.replace(dynamics=rates))]
    assert fits[1].diagnostics_["routes"]["dynamics"] != "native"
    assert fits[1].parameters_["k"] == pytest.approx(fits[0].parameters_["k"], rel=1e-3)


@FILTERS
def test_a_wrong_model_is_reported(method):
    with pytest.warns((ModelMismatchWarning, ConvergenceWarning)) as caught:
        method(DECAY, random_state=0).fit(TIMES, READINGS + 0.4 * np.sin(4 * TIMES))
    assert any("forecast errors of 'y'" in str(warning.message) for warning in caught)


def test_a_kalman_fit_that_has_not_settled_is_reported():
    far = DECAY.replace(parameters={"k": "lognormal(-6, 3)"})
    with pytest.warns((ModelMismatchWarning, ConvergenceWarning)) as caught:
        UKFEstimator(far.replace(noise=0.001), max_passes=2, random_state=0).fit(TIMES, 2 * np.exp(-0.7 * TIMES))
    assert any("did not settle" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", ["smc2", "liu-west"])
def test_too_few_particles_never_collapse_in_silence(method):
    with pytest.warns((ModelMismatchWarning, ConvergenceWarning)) as caught:
        ParticleFilterEstimator(DECAY, method=method, n_particles=5, random_state=0).fit(TIMES, READINGS)
    assert any("effective sample size collapsed" in str(warning.message) for warning in caught)


def test_a_reading_that_no_particle_foresaw_collapses_the_cloud_aloud():
    walk = Model({"x": "0"}, {"y": "x"}, initial={"x": "normal(0, 1)"}, noise=0.01, process_noise=0.01)
    with pytest.warns((ModelMismatchWarning, ConvergenceWarning)) as caught:
        LIU_WEST(walk, random_state=0).fit(TIMES, 50.0 * (np.arange(31) == 20))
    assert any("effective sample size collapsed" in str(warning.message) for warning in caught)


def test_stiff_equations_with_process_noise_suit_kalman_but_not_particles():
    stiff = Model({"x": "-5000*x"}, {"y": "x"}, initial={"x": 0}, noise=1, process_noise=1)
    sd = EKFEstimator(stiff).fit([0, 1], [0.3, -0.5]).predict([1], return_std=True)[1]
    assert sd[0] == pytest.approx((1 + 10_000) ** -0.5, rel=1e-6)
    with pytest.warns(ConvergenceWarning, match="too fast for the particles"):
        LIU_WEST(stiff, n_particles=100, random_state=0).fit([0, 1], [0.3, -0.5])


@pytest.mark.parametrize("method", [UKFEstimator, ParticleFilterEstimator])
def test_a_stream_learns_what_one_fit_does(method):
    model = DECAY.replace(noise=None, initial={})
    stream = method(model, random_state=0).fit(TIMES[:5], READINGS[:5])
    for rows in np.array_split(np.arange(5, 31), 9):
        pickle.loads(pickle.dumps(stream.partial_fit(TIMES[rows], READINGS[rows])))
    whole = method(model, random_state=0).fit(TIMES, READINGS).summary()
    assert 0 < stream.diagnostics_["streamed_rows"] < stream.diagnostics_["rows"] == 31
    assert (abs(stream.summary()["mean"] - whole["mean"]) < 0.7 * whole["sd"]).all()


@FILTERS
def test_a_stream_takes_a_new_run_from_its_wide_prior(method):
    model = DECAY.replace(initial={}, positive=["x"], experiment="run")
    fit = method(model, random_state=0).fit(pd.DataFrame({"t": TIMES, "run": "a"}), READINGS)
    fit.partial_fit(pd.DataFrame({"t": TIMES[:3], "run": "b"}), 0.6 * np.exp(-0.7 * TIMES[:3]))
    start = fit.summary().loc["x(0)[b]"]
    assert fit.diagnostics_["streamed_rows"] == 3
    assert [start["mean"], start["sd"]] == pytest.approx([0.6, 0.05 / np.sqrt(2.63)], abs=0.015)


@FILTERS
def test_a_long_stream_steps_only_through_the_new_rows(method, monkeypatch):
    monkeypatch.setattr("baselines.base._SETTLED_ROWS", 100)
    model, t = DECAY.replace(dynamics={"x": "k*(u - x)"}, inputs={"u": "cubic"}), np.arange(450) / 10
    X = pd.DataFrame({"t": t, "u": np.sin(t)})
    y = model.simulate(X, {"k": 0.7}, noise=True, random_state=0)
    fit = method(model, random_state=0).fit(X[:150], y[:150]).partial_fit(X[150:440], y[150:440])
    earlier = fit._posterior.tracks[None]
    *kept, leg = fit.partial_fit(X[440:], y[440:])._posterior.tracks[None]
    assert len(kept) == 2 and all(a is b for a, b in zip(kept, earlier))
    assert len(leg) == 10 and len(leg.timeline.signals.times) < 80
    assert "experiments" not in vars(fit._posterior)  # the legs were not joined
    true = model.simulate(X, {"k": 0.7})
    assert np.abs(fit.predict(X) - true).max() < 0.03
    assert np.abs(fit.predict_states(X, filtered=True) - true)[100:].max() < 0.03


@FILTERS
def test_a_failed_partial_fit_leaves_the_fit_whole(method):
    model = DECAY.replace(dynamics={"x": "-k*x + 0.0001*sqrt(4 - t)"})
    fit = method(model, random_state=0).partial_fit(TIMES, READINGS)
    twin = copy.deepcopy(fit)
    with pytest.raises(ValueError, match=r"later rows only.*row 1"):
        fit.partial_fit([3.1, 2.0], [0.2, 0.5])
    with pytest.raises(ValueError, match=r"NaN.* by time 5"):
        fit.partial_fit([3.5, 5.0], [0.2, 0.1])
    with pytest.raises(ValueError, match="model has changed"):
        fit.set_params(model=DECAY).partial_fit([3.5], [0.2])
    fit.set_params(model=model)
    np.testing.assert_array_equal(*(own.partial_fit([3.5], [0.2]).predict(TIMES, True) for own in (fit, twin)))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (UKFEstimator(DECAY, alpha=0), "alpha must be"),
        (UKFEstimator(DECAY, alpha=2), "beta must be at least"),
        (UKFEstimator(DECAY, kappa=-2), "kappa must be a number above -2"),
        (EKFEstimator(DECAY, max_passes=0), "max_passes must be"),
        (ParticleFilterEstimator(DECAY, method="pmcmc"), "method must be"),
        (ParticleFilterEstimator(DECAY, n_particles=1.5), "n_particles must be"),
        (ParticleFilterEstimator(DECAY, discount=1), "discount must be"),
        (ParticleFilterEstimator(DECAY, method="smc2"), "no partial_fit. Use method='liu-west'"),
    ],
)
def test_bad_settings_are_named(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.partial_fit(TIMES, READINGS)


def test_native_decoding_is_the_priors_own():
    texts = ["normal(1, 2)", "lognormal(0, 2)", "loguniform(1, 9)", "gamma(2, 3)", "normal(0, 1, upper=1)"]
    priors = Coordinates([*map(parse_prior, texts), parse_prior("uniform(-1, 4)")])
    table = transform_table(priors)
    for point in np.random.default_rng(0).normal(0, 2, (20, len(priors))):
        np.testing.assert_allclose([decode(table, i, c) for i, c in enumerate(point)], priors.values(point))


def test_systematic_resampling_gives_each_particle_its_share_within_one():
    rng = np.random.default_rng(0)
    weights = rng.random((50, 30)) ** 4 * (rng.random((50, 30)) < 0.7)
    for row, picks in zip(weights, systematic(weights, rng.random(50), 100)):
        assert np.abs(np.bincount(picks, minlength=30) - 100 * row / row.sum()).max() < 1
