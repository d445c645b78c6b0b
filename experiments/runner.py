"""From a config to a report."""

import dataclasses

import jax
import numpy as np

import smcjax
from smcjax.experiments.config import Config
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.job import Job
from smcjax.experiments.options import parse
from smcjax.experiments.plugins import METHODS, MODELS
from smcjax.experiments.report import Report
from smcjax.experiments.tables import read_table


def run_config(config: Config) -> Report:
    """Run the method of a config on its model and data."""
    model_table, method_table = dict(config.model), dict(config.method)
    name = model_table.pop("name")
    entry, method = MODELS.load(name), METHODS.load(method_table.pop("name"))
    parameters = parse(entry.Parameters, model_table, "model")
    options = parse(method.Options, method_table, "method")
    precision = config.precision or getattr(entry, "PRECISION", getattr(method, "PRECISION", None))
    with jax.enable_x64(precision == "float64"):
        data_key, key = jax.random.split(jax.random.key(config.seed))
        wanted = config.data
        if wanted.path:
            table = read_table(wanted.path)
            data = Dataset(
                table[wanted.column or getattr(entry, "COLUMN", table.columns[-1])],
                source=str(wanted.path),
                times=None if wanted.time is None else table[wanted.time],
                table=table,
                covariates=wanted.covariates and read_table(wanted.covariates),
            )
            if hasattr(entry, "observations"):
                data = dataclasses.replace(data, y=entry.observations(parameters, data))
        elif wanted.builtin:
            data = entry.DATASETS[wanted.builtin]()
        elif hasattr(entry, "simulate"):
            data = entry.simulate(data_key, parameters, wanted.simulate)
        else:
            model = entry.build(parameters, Dataset(np.full(wanted.simulate, np.nan)))
            states, y = smcjax.simulate(data_key, model, wanted.simulate)
            data = Dataset(y, states=states)
        report = method.run(Job(key, data, name, parameters, entry.build), options)
    report.values.update(num_observations=len(data), num_missing=data.num_missing)
    return report
