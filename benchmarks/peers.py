"""Other libraries on the benchmark problems. Each function returns a solver: readings in, parameters' means out.

The filters are told the noise level. JAX runs in double precision, and compiles once for all records.
"""

import numpy as np
from duffing_record import NOISE, STEP, TRUTH, rates
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

PELT_MODE = {"theta": [0.545, 0.0276, 0.795, 0.0239], "start": [33.9, 5.9], "noise": [0.23, 0.23]}


def filterpy_ukf(t):
    """One forward pass with the parameters in the state, and one midpoint step a row."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    def advance(z, dt, now):
        x1, x2, *k = z.tolist()
        a, b = rates(now, x1, x2, *k)
        a, b = rates(now + dt / 2, x1 + a * dt / 2, x2 + b * dt / 2, *k)
        return np.array([x1 + a * dt, x2 + b * dt, *k])

    def solve(y):
        points = MerweScaledSigmaPoints(5, alpha=0.1, beta=2.0, kappa=0.0)
        kalman = UnscentedKalmanFilter(dim_x=5, dim_z=1, dt=STEP, hx=lambda z: z[:1], fx=advance, points=points)
        kalman.x = np.array([y[0], 0, 0, 0, 0])
        kalman.P, kalman.Q, kalman.R = np.diag([NOISE**2, 1, 1, 1, 1]), 1e-10 * np.eye(5), np.array([[NOISE**2]])
        for now, reading in zip(t[:-1], y[1:]):
            kalman.predict(now=now)
            kalman.update(reading)
        return kalman.x[2:]

    return solve


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def _duffing_rates(t, x, k):
    jnp = _jax()[1]
    return jnp.array([x[1], -k[0] * x[1] - k[1] * x[0] - k[2] * x[0] ** 3 + 0.37 * jnp.cos(1.2 * t)])


def dynamax_smoother(t):
    """The extended Kalman smoother, set up as the filter above."""
    jax, jnp = _jax()
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

    starts = jnp.array(t - STEP)[:, None]  # a row's input drives the step that leads to it

    def advance(z, now):
        middle = z[:2] + STEP / 2 * _duffing_rates(now[0], z[:2], z[2:])
        return z.at[:2].add(STEP * _duffing_rates(now[0] + STEP / 2, middle, z[2:]))

    @jax.jit
    def smooth(y):
        start, spread = jnp.zeros(5).at[0].set(y[0]), jnp.diag(jnp.array([NOISE**2, 1, 1, 1, 1]))
        model = ParamsNLGSSM(start, spread, advance, 1e-10 * jnp.eye(5), lambda z, _: z[:1], NOISE**2 * jnp.eye(1))
        return extended_kalman_smoother(model, y[:, None], inputs=starts).smoothed_means

    return lambda y: np.asarray(smooth(y))[:, 2:].mean(0)


def _nuts(model, start):
    """One chain of 1000 draws after 500 of warm-up, with a dense mass matrix."""
    jax = _jax()[0]
    from numpyro import infer

    strategy = infer.init_to_sample() if start is None else infer.init_to_value(values=start)
    sampler = infer.NUTS(model, dense_mass=True, init_strategy=strategy, forward_mode_differentiation=True)
    chain = infer.MCMC(sampler, num_warmup=500, num_samples=1000, jit_model_args=True, progress_bar=False)

    def solve(y):
        chain.run(jax.random.key(0), y)
        return np.asarray(chain.get_samples()["theta"]).mean(0)

    return solve


def _solution(function, t, start, theta):
    import diffrax

    settings = {
        "saveat": diffrax.SaveAt(ts=t),
        "stepsize_controller": diffrax.PIDController(1e-6, 1e-6),
        "adjoint": diffrax.ForwardMode(),  # there are few unknowns
        "throw": False,
    }
    return diffrax.diffeqsolve(
        diffrax.ODETerm(function), diffrax.Tsit5(), t[0], t[-1], None, start, theta, **settings
    ).ys


def nuts_duffing(t, from_truth):
    jnp = _jax()[1]
    from numpyro import distributions as laws
    from numpyro import sample

    def model(y):
        theta, start = sample("theta", laws.Normal(jnp.zeros(3))), sample("start", laws.Normal(0, jnp.array([1.5, 1])))
        noise = sample("noise", laws.LogUniform(1e-4, 10))
        sample("y", laws.Normal(_solution(_duffing_rates, t, start, theta)[:, 0], noise), obs=y)

    truth = {"theta": jnp.array([*TRUTH.values()]), "start": jnp.array([1.0, 0.0]), "noise": NOISE}
    return _nuts(model, truth if from_truth else None)


def nuts_pelts(t, from_mode):
    jnp = _jax()[1]
    from numpyro import distributions as laws
    from numpyro import sample

    def log_rates(_, x, theta):
        return jnp.array([theta[0] - theta[1] * jnp.exp(x[1]), theta[3] * jnp.exp(x[0]) - theta[2]])

    def model(y):
        theta = sample("theta", laws.TruncatedNormal(jnp.array([1, 0.05] * 2), jnp.array([0.5, 0.05] * 2), low=0))
        start = sample("start", laws.LogNormal(jnp.full(2, np.log(10))))
        noise = sample("noise", laws.LogNormal(jnp.full(2, -1.0)))
        sample("y", laws.LogNormal(_solution(log_rates, t, jnp.log(start), theta), noise), obs=y)

    return _nuts(model, {name: jnp.array(value) for name, value in PELT_MODE.items()} if from_mode else None)


def _shooting(misses, first):
    """From the priors' medians. It gives a point and no posterior."""
    return lambda y: least_squares(misses, first, args=(y,), x_scale="jac", max_nfev=100).x


def _integrated(function, t, start):
    solution = solve_ivp(function, t[[0, -1]], start, "DOP853", t, rtol=1e-8, atol=1e-8)
    return solution.y.T if solution.success else np.full((len(t), 2), 1e3)


def scipy_duffing(t):
    def misses(z, y):
        return np.r_[(_integrated(lambda now, x: rates(now, *x, *z[:3]), t, z[3:])[:, 0] - y) / NOISE, z]

    return lambda y: _shooting(misses, np.array([0.1, 0.1, 0.1, y[0], 0]))(y)[:3]


def scipy_pelts(t):
    def misses(z, y):
        a, b, c, d = np.exp(z[:4])
        return (_integrated(lambda _, x: [a - b * np.exp(x[1]), d * np.exp(x[0]) - c], t, z[4:]) - np.log(y)).ravel()

    return lambda y: np.exp(_shooting(misses, np.log([1, 0.05, 1, 0.05, *y[0]]))(y)[:4])
