"""Cells that do not hold yet, each as "row column". They are strict expected failures."""

PENDING = {
    "simulate discrete_gradient",
    "rejection_control auxiliary",
    "RejectionControl auxiliary",
    "ParticleFilter panel",
    "LocalMonteCarlo panel",
    "fit:gradient standard_error",
    "fit:iterated_filtering standard_errors",
}
