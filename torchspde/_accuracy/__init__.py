"""Error estimates from reruns at other sizes, and the planner that is built on them."""
