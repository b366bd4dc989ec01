"""The `Solution` that a solve returns, its views and its file."""
