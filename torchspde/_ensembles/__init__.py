"""Statistics over many paths, which are solved and summed a group at a time."""
