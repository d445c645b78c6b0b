"""No public method lacks a row, no cell is blank, and no option is silently ignored."""

import inspect

import jax
import kalman
import numpy as np
import pytest
from cells import GUARANTEES, HOLDS, KEY, KINDS, NoMeaning, Refused, Traced, Warned, answers_to
from method_rows import METHODS
from public_api import public_names
from shared_problem import ROW, Problem

import smcjax

_ROWS = {method.name: method for method in METHODS}
# Namespaces of arithmetic, laws and files, in which nothing infers anything from data.
TOOLBOXES = ("linalg.", "priors.", "random.", "stats.", "experiments.")
NOT_METHODS = {
    "defines or wraps a model, or its data": """
        CompartmentModel DiffusionModel DynamicSystem EulerStep Flow Panel StateSpaceModel Step
        SubstepModel TimeGrid Wrapper auxiliary bootstrap guided panel pytree static time_grid
        unwrap with_moves dglm.Binomial dglm.Components dglm.Family dglm.Gamma dglm.GammaPrior
        dglm.InverseGamma dglm.LogNormal dglm.Model dglm.NegativeBinomial dglm.Normal
        dglm.NormalPrior dglm.Poisson dglm.Prior dglm.UniformPrior dglm.Update dglm.autoregression
        dglm.custom dglm.intercept dglm.level dglm.regression dglm.seasonal dglm.transfer dglm.trend
    """,
    "is a ready-made model, or makes its inputs": """
        models.Scans models.Track models.local_level models.measles_grid models.thumbtacks
        models.trend_and_harmonics models.deconvolution.align models.deconvolution.pam
        models.deconvolution.psk models.deconvolution.qam
    """,
    "runs only a model of discrete symbols, and is checked by enumeration in tests/models": """
        models.deconvolution.Equalizer models.deconvolution.coarse_start
        models.deconvolution.deconvolve models.deconvolution.gibbs_start
    """,
    "is an option of a method": """
        Checkpoint Progress Record Schedule Threshold Truncation at_times cv2_geometric cv2_power
        delayed ess_below every fixed_thresholds history local_chain local_importance
        local_marginal_rejection local_rejection mixture_density mixture_moments moments never
        quantiles truncate weight_mix weight_quantile dglm.Adaptive dglm.Scheme
    """,
    "is what a method returns or raises": """
        CollapseWarning EvidenceResult FilterResult FilterState FitResult Forecast History
        ImportanceResult Moments ParticlePosterior Population Posterior ProfileResult
        RejectionResult RejectionState RunError RunWarning SMC2Result SmoothingResult Status
        StepInfo WeightedStreams dglm.Band dglm.Forecast dglm.ForwardResult dglm.OneStep
        dglm.Posterior dglm.Smoothed
    """,
    "works on arrays, and takes no model": """
        by_platform effective_draws ess inefficiency kalman_scan move_streams r_hat
        rejection_control_step resample standard_error trace_paths
    """,
    "examines a model, and estimates nothing": "check_model",
    "only repeats a method that it is given": "batch choose_num_particles",
}


def test_every_public_callable_is_a_row_or_is_listed_as_no_method():
    public = {name.removeprefix("smcjax."): value for name, value in public_names().items()}
    rows = [public[method.call] for method in METHODS]
    listed = {name for names in NOT_METHODS.values() for name in names.split()}
    unexplained = {
        name
        for name, value in public.items()
        if callable(value) and value not in rows and not name.startswith(TOOLBOXES)
        if not (name.startswith("models.") and _is_model(value))
    }
    assert unexplained == listed


def _is_model(value):
    bases = smcjax.StateSpaceModel, smcjax.DynamicSystem
    return inspect.isclass(value) and issubclass(value, bases)


def test_no_cell_is_blank():
    assert len(_ROWS) == len(METHODS)
    for method in METHODS:
        assert set(method.cells) <= {*GUARANTEES, *KINDS}, method.name
        assert method.cell("exact_answer") == HOLDS, method.name
        for column, cell in method.cells.items():
            if isinstance(cell, Traced):
                assert _ROWS[cell.twin].cell(column) == HOLDS
            else:
                assert cell == HOLDS or (isinstance(cell, Refused | Warned | NoMeaning) and cell[0])


def test_the_grid_gives_the_answers_of_a_textbook_kalman_filter():
    problem = Problem().with_rows({2: np.nan})
    ours, theirs = answers_to(problem), kalman.exact(problem.linear, problem.y)
    filtered = theirs.means[-1, 0], theirs.covariances[-1, 0, 0] ** 0.5
    smoothed = theirs.smoothed_means[ROW, 0], theirs.smoothed_covariances[ROW, 0, 0] ** 0.5
    np.testing.assert_allclose(ours.log_likelihood, theirs.log_likelihood, rtol=1e-6)
    np.testing.assert_allclose([ours.filtered, ours.smoothed], [filtered, smoothed], rtol=1e-6)


# These were always accepted, and so they warn where an unknown option is an error.
UNUSED = [
    ("fit:gradient", "standard_error", False),
    ("pmmh", "standard_error", True),
    ("pmmh", "record", smcjax.moments()),
    ("smooth", "standard_error", True),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "option", "value"), UNUSED, ids=lambda x: str(x)[:24])
def test_an_option_that_has_no_effect_is_not_passed_over_in_silence(name, option, value):
    method = _ROWS[name]
    with pytest.warns(UserWarning, match=rf"(?s)(?=.*\b{option}\b)(?=.*\b{method.call}\b)"):
        jax.eval_shape(lambda key: method.run(key, method.problem, **{option: value}), KEY)
