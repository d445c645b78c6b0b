"""The benchmarks behind `smcjax benchmark`, one module each."""
