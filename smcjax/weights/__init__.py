"""Weighted samples: summaries, resamplers, schedules and thresholds."""
