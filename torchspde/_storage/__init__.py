"""What outlives a process: checkpoints, cached references and their keys."""
