"""What the configs of SMC² and particle Gibbs refuse. Their examples run with all the others."""

from command_line import invoke


def test_smc2_refuses_a_prior_that_the_model_would_cut():
    outcome = invoke("run", "smc2_volatility", "--set", "method.priors.sigma={normal=[0, 1]}")
    assert outcome.status == 2 and "method.priors.sigma reaches beyond" in outcome.stderr


def test_particle_gibbs_refuses_a_single_particle():
    outcome = invoke("run", "gibbs_volatility", "--set", "method.num_particles=1")
    assert outcome.status == 2 and "method.num_particles" in outcome.stderr
