"""The methods of `smcjax run`, one module each."""
