"""Example configs for `smcjax run`."""
