"""A, F, B and the initial value, and the equation made of them."""
