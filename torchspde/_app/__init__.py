"""The Hydra command and its tasks."""
