"""Maximum likelihood: the searches of `fit`, and profiles."""
