import numpy as np
import pytest
from command_line import refusal, summary
from monte_carlo import assert_estimate

from smcjax.experiments.papers._efficiency import COLUMNS, SamplerRun, comparison_row


def assert_near(estimate, expected, other_error=0.0, *, within):
    error = np.hypot(estimate["error"], other_error)
    assert_estimate(estimate["value"], expected, error, within=within)


@pytest.mark.slow
def test_the_cube_study_finds_the_exact_figures():
    values = summary("reproduce", "cube")
    assert_near(values["survival"], 0.05, within=0.005)
    assert_near(values["survival_controlled"], 0.05, within=0.005)
    assert_near(values["steps_survived"], 6.272, within=0.12)
    assert_near(values["steps_taken"], 7.222, within=0.12)


@pytest.mark.slow
def test_rejection_control_evens_out_the_tack_weights():
    values = summary("reproduce", "tacks")
    plain, *controlled = (row["median cv²"] for row in values["rejection_control"])
    assert max(controlled) < plain
    assert_near(values["log_likelihood"], -648.04, 0.03, within=0.4)


@pytest.mark.slow
@pytest.mark.full_size
def test_rao_blackwellisation_beats_the_histogram():
    values = summary("reproduce", "disequilibrium")
    assert values["mixture_error"]["value"] < values["histogram_error"]["value"]
    plain, *controlled = (row["median cv²"] for row in values["symmetric"])
    assert max(controlled) < plain
    assert values["least_work"] == pytest.approx([3.8, 1.6], abs=0.05)


@pytest.mark.slow
def test_the_adapted_trackers_keep_their_weights_even():
    values = summary("reproduce", "tracking")
    ess = {name: values[name]["ess"]["value"] for name in ("bootstrap", "optimal", "collapsed")}
    assert ess["bootstrap"] < 400
    assert [ess["optimal"], ess["collapsed"]] == pytest.approx([500, 500], rel=1e-3)


def test_a_failed_run_is_counted_and_left_out_of_the_gain():
    plain = SamplerRun(np.array([59.0, 11.0, 5.0]), 0, np.ones(3), np.zeros(3, int), None, None)
    runs = SamplerRun(
        np.array([1.0, 1.0, np.inf]), np.ones(3), np.full(3, 3.0), np.array([0, 0, 3]), None, None
    )
    row = dict(zip(COLUMNS, comparison_row("controlled", runs, plain), strict=True))
    assert row["runs"] == "2 of 3"
    assert row["gain"].value == pytest.approx((10 + 2) / 2)


def test_detections_are_read_from_the_columns_of_a_file(tmp_path):
    path = tmp_path / "scans.csv"
    path.write_text("t,a,b\n1,0.5,\n2,,\n3,1.5,9.0\n")
    settings = [
        'data.column=["a", "b"]',
        "model.detection_probability=0",
        "method.proposal=bootstrap",
    ]
    options = [part for setting in settings for part in ("--set", setting)]
    values = summary("run", "tracking", "--data", path, *options)
    # With no detections of the target, three scans hold three false points.
    assert values["log_likelihood"] == pytest.approx(3 * np.log(0.1) - 3 * 10, rel=1e-5)
    assert values["num_missing"] == 0


@pytest.mark.parametrize(
    ("config", "setting", "message"),
    [
        ("local_monte_carlo", "method.step=rejection", "needs log_bound"),
        ("local_monte_carlo", "method.log_bound=0.0", "takes no log_bound"),
        ("tracking", "model.noise_sd=0", "model.noise_sd"),
        ("tracking", "model.capacity=2", "Raise the capacity"),
    ],
)
def test_bad_settings_are_refused(config, setting, message):
    assert message in " ".join(refusal("run", config, "--set", setting).split())
