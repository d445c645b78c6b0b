"""Weighted particles that grow a step at a time: `prepare`, the engine and the filters."""
