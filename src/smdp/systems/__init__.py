"""One folder a system. Nothing imports one: a config or a model file names it."""
