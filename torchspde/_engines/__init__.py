"""The ways to advance paths over steps, and the one place that chooses among them."""
