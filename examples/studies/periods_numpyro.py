"""The model of docs/periods_method.md in NumPyro. It shares no code with svgeo.

Run it in an environment of its own, with `pip install numpyro`:

    python periods_numpyro.py table.npz moments.npz

periods_mcmc.py writes the first file and reads the second.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_value

numpyro.enable_x64()


def root(covariance):
    """A matrix R with R R' = covariance, and no idle column."""
    sizes, vectors = np.linalg.eigh(covariance)
    kept = sizes > 1e-10 * sizes.max()
    return vectors[:, kept] * np.sqrt(sizes[kept])


def shapes(data):
    """Roots of the unit covariances: of the CAR field, the walk and the bend; and centred time."""
    adjacency, seen = data["adjacency"], np.unique(data["period"][data["n"] > 0])
    field = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency, 1e-10, hermitian=True)
    field /= np.exp(np.log(np.diag(field)).mean())
    times = data["times"] - data["times"][seen[0]]
    times = times / times[seen[-1]]
    centring = np.eye(len(times))
    centring[:, seen] -= 1 / len(seen)
    apart = np.abs(times[:, None] - times)
    off_chord = np.eye(len(times))
    off_chord[:, seen[0]] -= 1 - times
    off_chord[:, seen[-1]] -= times
    walk = centring @ (-apart / 2) @ centring.T
    bend = centring @ off_chord @ (apart**3 / 12) @ off_chord.T @ centring.T
    return root(field), root(walk), np.diag(walk)[seen].mean(), root(bend), centring @ times


def build(data):
    family, y, n, x = str(data["family"]), data["response"], data["n"], data["design"]
    area, period, stratum = data["area"], data["period"], data["stratum"]
    n_areas, n_periods, n_strata = len(data["adjacency"]), len(data["times"]), stratum.max() + 1
    field, walk, walk_variance, bend, trend = shapes(data)
    hidden = (n > 0) & ~np.isnan(data["low"])
    shown = (n > 0) & ~hidden
    x = x - x[n > 0].mean(axis=0)
    unit, centre = 1.0, np.log(abs(y[shown].sum()) / n[shown].sum())
    if family == "gaussian":
        unit, centre = np.sqrt(y[shown].var() + np.median(1 / n[shown])), y[shown].mean()

    def normal(name, *shape):
        return numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))

    def sd(name, mean):
        return numpyro.sample(f"{name}_sd", dist.Exponential(1 / mean))

    def counts(eta, size):
        if family == "poisson":
            return dist.Poisson(size * jnp.exp(eta))
        return dist.BinomialLogits(eta, size)

    def model():
        level = sd("level_walk", 0.2) * walk @ normal("level_walk", walk.shape[1])
        level += sd("level_bend", 0.3) * bend @ normal("level_bend", bend.shape[1])
        level += numpyro.sample("level_drift", dist.Normal(0, 2)) * trend
        # The intercept and the strata's constants are sampled as their sums, which mix better.
        constants = dist.MultivariateNormal(np.zeros(n_strata), 100**2 + 2.5**2 * np.eye(n_strata))
        level = level[:, None] + numpyro.sample("level_constants", constants)
        change = sd("change_spatial", 0.25) * field @ normal("phi", n_areas - 1, n_periods - 1)
        change += sd("change_own", 0.25) * normal("psi", n_areas, n_periods - 1)
        lasting = sd("lasting_spatial", 0.5) * field @ normal("u", n_areas - 1)
        lasting += sd("lasting_own", 0.5) * normal("v", n_areas)
        effect = (lasting[:, None] + change @ walk.T / np.sqrt(walk_variance))[:, :, None]
        if n_strata > 1:
            level += sd("stratum_walk", 0.1) * walk @ normal("level_own", n_periods - 1, n_strata)
            level += sd("stratum_drift", 0.3) * trend[:, None] * normal("level_drifts", n_strata)
            effect += sd("area_period", 0.25) * normal("shock", n_areas, n_periods, 1)
            effect += sd("area_stratum", 0.25) * normal("departure", n_areas, 1, n_strata)
        eta = (level + effect)[area, period, stratum] + sd("cell", 0.25) * normal("noise", len(y))
        if x.shape[1]:
            precision = np.atleast_2d(np.cov(x[n > 0].T, bias=True)) / 10**2
            prior = dist.MultivariateNormal(np.zeros(x.shape[1]), precision_matrix=precision)
            eta += x @ numpyro.sample("level_slopes", prior)
        eta = numpyro.deterministic("eta", centre + unit * eta)
        if family == "gaussian":
            numpyro.sample("y", dist.Normal(eta[shown], n[shown] ** -0.5), obs=y[shown])
        else:
            numpyro.sample("y", counts(eta[shown], n[shown]), obs=y[shown])
        if hidden.any():
            possible = np.arange(data["low"][hidden].min(), data["high"][hidden].max() + 1)[:, None]
            terms = counts(eta[hidden], n[hidden]).log_prob(np.minimum(possible, n[hidden]))
            numpyro.factor("hidden", logsumexp(terms, axis=0, b=possible <= n[hidden]).sum())

    return model, unit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("moments")
    parser.add_argument("--draws", type=int, default=1000, help="in each chain")
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--accept", type=float, default=0.8)
    arguments = parser.parse_args()
    data = dict(np.load(arguments.table))
    model, unit = build(data)
    names = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    dense = tuple(name for name in names if name.startswith("level_") or name.endswith("_sd"))
    # Started from a draw of the vague priors, a chain can stick for good.
    values = {name: 0.1 for name in names if name.endswith("_sd")}
    values["level_constants"] = np.zeros(data["stratum"].max() + 1)
    start = init_to_value(values=values)
    kernel = NUTS(
        model, dense_mass=[dense], target_accept_prob=arguments.accept, init_strategy=start
    )
    sampler = MCMC(
        kernel,
        num_warmup=1000,
        num_samples=arguments.draws,
        num_chains=arguments.chains,
        chain_method="sequential",
        progress_bar=False,
    )
    began = time.process_time()
    sampler.run(jax.random.PRNGKey(0), extra_fields=("diverging",))
    samples = sampler.get_samples(group_by_chain=True)
    eta = np.asarray(samples["eta"])
    seconds = time.process_time() - began
    sds = {name: np.asarray(values) for name, values in samples.items() if name.endswith("_sd")}
    watched = np.concatenate([eta, np.stack(list(sds.values()), axis=-1)], axis=-1)
    link = {"poisson": np.exp, "binomial": jax.nn.sigmoid, "gaussian": np.asarray}
    eta = eta.reshape(-1, eta.shape[-1])
    rate = np.asarray(link[str(data["family"])](eta))
    slopes = unit * np.asarray(samples.get("level_slopes", np.zeros((1, 1, 0))))
    np.savez(
        arguments.moments,
        mean=rate.mean(axis=0),
        sd=rate.std(axis=0),
        sum_sd=(((eta - eta.mean(axis=0)) / eta.std(axis=0)) @ data["sums"].T).std(axis=0),
        slope_mean=slopes.mean(axis=(0, 1)),
        slope_sd=slopes.std(axis=(0, 1)),
        seconds=seconds,
        r_hat=split_gelman_rubin(watched).max(),
        effective_size=effective_sample_size(watched).min(),
        divergences=sampler.get_extra_fields()["diverging"].sum(),
        **{name: unit * values.mean() for name, values in sds.items()},
    )


if __name__ == "__main__":
    main()
