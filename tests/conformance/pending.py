"""Cells that do not hold yet, each as "row column". They are strict expected failures."""

PENDING = {
    "smooth unknown_option",
    "smooth standard_error",
    "fit:gradient standard_error",
    "fit:iterated_filtering standard_errors",
    "replay_paths impossible_row",
    "replay_paths collapse",
}
