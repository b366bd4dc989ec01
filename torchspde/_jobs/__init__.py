"""Long runs: shared out over ranks, saved as they go, stopped by signals, and grown later.

`loop` has the one loop that all of them use, and `growth` the one rule for a folder that grows.
"""
