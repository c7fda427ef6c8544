"""Effects over time, and the one-year step that projects a population."""
