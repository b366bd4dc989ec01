"""Error estimates and plans. `ladder.py` has the idea that they all rest on."""
