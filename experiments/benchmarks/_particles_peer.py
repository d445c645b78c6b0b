"""The `particles` library's side of a comparison. It needs NumPy 1, so it runs as a script.

A task comes as JSON on standard input, and the estimates and seconds of the runs go out likewise.
"""

import json
import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np


def sqmc(task: dict[str, Any]) -> float:
    """The log likelihood of a volatility model."""
    import particles
    from particles import state_space_models as models

    model = models.Bootstrap(ssm=models.StochVol(**task["model"]), data=np.array(task["y"]))
    sampler = particles.SMC(fk=model, N=task["num_particles"], qmc=True, collect="off")
    sampler.run()
    return float(sampler.logLt)


def gibbs(task: dict[str, Any]) -> list[float]:
    """The smoothed means of an autoregression in noise of unknown variance, by backward steps."""
    from particles import distributions, kalman, mcmc

    y, (shape, scale) = np.array(task["y"]), task["prior"]

    def build(noise: float) -> Any:
        return kalman.LinearGauss(rho=task["phi"], sigmaX=task["step_sd"], sigmaY=noise**0.5)

    prior = distributions.StructDist({"noise": distributions.InvGamma(shape, scale)})
    sampler = mcmc.ParticleGibbs(
        ssm_cls=build, prior=prior, data=y, Nx=task["num_particles"], backward_step=True
    )
    params, path, paths = np.ones(1, prior.dtype)[0], None, []
    for _ in range(task["num_warmup"] + task["num_samples"]):
        path = sampler.update_states(params, path)
        squares = np.sum((y - np.ravel(path)) ** 2)
        params["noise"] = (scale + squares / 2) / np.random.gamma(shape + len(y) / 2)
        paths.append(np.ravel(path))
    return np.mean(paths[task["num_warmup"] :], axis=0).tolist()


def main() -> None:
    task, estimates, seconds = json.load(sys.stdin), [], []
    np.random.seed(task["seed"])
    for _ in range(1 + task["count"]):  # the first run compiles some parts
        started = time.perf_counter()
        estimates.append({"sqmc": sqmc, "gibbs": gibbs}[task["name"]](task))
        seconds.append(time.perf_counter() - started)
    json.dump({"version": version("particles"), "runs": [estimates[1:], seconds[1:]]}, sys.stdout)


if __name__ == "__main__":
    main()
