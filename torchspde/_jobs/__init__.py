"""Long runs: sharded over ranks, saved as they go, and stopped by signals."""
