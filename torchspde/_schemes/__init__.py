"""One file per time-stepping scheme."""
