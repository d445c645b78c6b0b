"""Wrong input gets one message that names its cause, and configs from Windows work."""

from pathlib import Path

import jax
import pytest
import small_project
from command_line import refusal, settings

from smcjax.experiments.config import load_config
from smcjax.experiments.machine import memory


@pytest.fixture
def config(tmp_path):
    return small_project.write(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("method.num_particle=5", "method.num_particle is not a known key. Did you mean 'num_part"),
        ("method.num_particles=0", "method.num_particles = 0"),
        ("method.num_particles=1.5", "method.num_particles = 1.5"),
        ("method.num_particles=true", "method.num_particles = true"),
        ("method.num_particles", "should be KEY=VALUE"),
        ("method.name=particle", "method.name: There is no method 'particle'"),
        ("method.resampler=best", 'method.resampler = "best"'),
        ("method.schedule=sometimes", "method.schedule"),
        ("method.schedule.evry=2", "method.schedule.evry is not a known key"),
        ("method.schedule.ess_below=50", "method.schedule.ess_below = 50"),
        ("method.proposal=guided", "guided needs propose"),
        ("method.name=rejection_control method.threshold.weight_mix=[1,1,1]", "method.threshold"),
        ("model.phi=", "model.phi is missing"),
        ("model.phi=nan", "model.phi = NaN"),
        ("model.phi=0,9", 'model.phi = "0,9"'),
        ("model.name=stochastic_volatilty", "Did you mean 'stochastic_volatility'"),
        ("model.name=decay.py", "needs the class too"),
        ("model.name=absent.py:Decay", "absent.py cannot be read"),
        ("model=3", "model = 3: should be a table"),
        ("seed=-1", "seed = -1"),
        ("seed.x=1", "seed.x cannot be set"),
        ("precision=double", 'precision = "double"'),
        ("data.column=flood", "has no column 'flood'"),
        ("data.path=absent.csv", "absent.csv cannot be read"),
        ("data.path=", "exactly one of path, simulate and builtin"),
        ("data.builtin=tacks", 'data.builtin = "tacks" is not known'),
        ("data.simulate=5", "sample_observation"),
        ("data.transform=log", "river.csv, line 6"),
        ("batch.replicates=0", "batch.replicates = 0"),
        ("batch.grid.psi=[1]", "batch.grid.psi"),
        ("batch.grid.phi=[]", "batch.grid.phi"),
        ("batch.grid.phi={start=0,stop=1}", "batch.grid.phi.num is missing"),
    ],
)
def test_wrong_key(config, changes, message):
    error = refusal("run", config, *settings(*changes.split()))
    assert message in error
    assert error.count("\n") == 1


def test_grid_values_must_lie_in_the_models_range():
    error = refusal("run", "likelihood_profile", "--set", "batch.grid.phi=[0.5,1.5]")
    assert "batch.grid.phi = 1.5" in error


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("phi = 0.6", "phi = 0,6", "line 9"),
        ('"flow"', "“flow”", "Use plain quotes"),
        ("[method]", "[methods]", "methods is not a known key"),
        ("seed = 3", "format_version = 2", "needs a newer smcjax"),
        ("Decay", "Dekay", "defines no 'Dekay'. Did you mean 'Decay'"),
    ],
)
def test_wrong_file(config, old, new, message):
    config.write_text(small_project.CONFIG.replace(old, new), encoding="utf-8")
    assert message in refusal("run", config)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import chex", "import chex(", "decay.py, line 1"),
        ("import chex", "import absent_package", "decay.py, line 1, in <module>: ModuleNotFound"),
        ("self.phi", "self.rho", "decay.py, line 16, in sample_transition: AttributeError"),
        ("+ 0.3", "+ (1 if x > 0 else 0)", "decay.py, line 16, in sample_transition: Tracer"),
        ("def log_observation", "def log_obs", "log_observation"),
        ("(smcjax.StateSpaceModel)", "", "subclass of smcjax.StateSpaceModel"),
    ],
)
def test_fault_in_the_users_model(config, old, new, message):
    config.with_name("decay.py").write_text(small_project.MODEL.replace(old, new))
    assert message in refusal("run", config, "--out", config.parent / "out")
    assert not (config.parent / "out").exists()


def test_wrong_commands(config):
    assert "Did you mean 'thumbtacks'" in refusal("run", "thumbtack")
    assert "is a folder" in refusal("run", config.parent)
    assert "--resume needs --out" in refusal("run", config, "--resume")
    assert "There is no study 'absent'" in refusal("reproduce", "absent")
    assert "goes after --data" in refusal("run", config.with_name("river.csv"))
    counts = config.with_name("counts.csv")
    counts.write_text("# of 9\ny\n3\n11\n")
    assert "counts.csv, line 4: y[1] must" in refusal("run", "thumbtacks", "--data", counts)
    config.with_name("river.csv").write_text("a,b\n1,2\n3,4\n")
    assert "data.column has to name" in refusal("run", config, "--set", "data.column=")


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_absent_cuda_is_an_error_and_not_a_fall_back(config):
    assert "finds no CUDA device" in refusal("run", config, "--device", "cuda")


def test_distributed_without_a_cluster_says_what_to_set(config, monkeypatch):
    def find_no_cluster(**_):
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", find_no_cluster)
    assert "JAX_COORDINATOR_ADDRESS" in refusal("run", config, "--distributed")


@pytest.mark.parametrize(
    ("changes", "setting"),
    [
        ("method.num_particles=1000000", "Reduce method.num_particles."),
        ("method.num_particles=20000 method.record.history=true", "method.record.history"),
        ("method.name=rejection_control method.lanes=1000000", "method.lanes"),
        ("batch.replicates=1000 batch.chunk_size=1000", "Reduce batch.chunk_size."),
        ("batch.replicates=100000", "batch.replicates"),
        ("data.simulate=1000000", "data.simulate"),
    ],
)
def test_a_run_beyond_the_memory_is_refused_with_its_setting(config, monkeypatch, changes, setting):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**6)
    assert setting in refusal("run", config, *settings(*changes.split()))


@pytest.mark.parametrize("method", ["particle_filter", "fit"])
def test_the_memory_check_counts_the_scratch_of_a_costly_model(config, monkeypatch, method):
    softmax = "jax.nn.log_softmax(-(jax.numpy.linspace(0, 1, 20_000) - x) ** 2)[y.astype(int)]"
    density = "jax.scipy.stats.norm.logpdf(y, x, self.noise_sd)"
    (config.parent / "decay.py").write_text(small_project.MODEL.replace(density, softmax))
    config.write_text(small_project.CONFIG.partition("[method]")[0])
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**9)
    changes = settings(f"method.name={method}", "method.num_particles=100000")
    assert "set method.chunk_size" in refusal("run", config, *changes)


def test_the_real_memory_limit_is_found(config):
    changes = settings("method.num_particles=2000000000", "method.record.lag=1000000")
    assert "GB of memory" in refusal("run", config, *changes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "path", [r'"täglich\new.csv"', r"'täglich\new.csv'", r'"täglich\\new.csv"']
)
def test_config_saved_on_windows(config, encoding, path):
    data = config.parent / "täglich" / "new.csv"
    data.parent.mkdir()
    data.touch()
    text = small_project.CONFIG.replace('"river.csv"', path).replace("\n", "\r\n")
    config.write_bytes(text.encode(encoding))
    loaded = load_config(config)
    assert (loaded.seed, loaded.data.path) == (3, data)


def test_paths_are_relative_to_where_they_are_written(config):
    assert load_config(config).data.path == config.with_name("river.csv")
    assert load_config(config, data=Path("other.csv")).data.path == Path("other.csv")
