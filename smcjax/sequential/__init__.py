"""The particle filter and rejection control."""
