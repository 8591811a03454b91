"""Running the nodes on a simulated plant: scenarios, the loop in one process, and child processes."""
