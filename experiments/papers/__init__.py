"""The studies behind `smcjax reproduce`, one module each."""
