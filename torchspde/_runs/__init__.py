"""What a run is before it starts: its checked settings, its clock, and its time and memory."""
