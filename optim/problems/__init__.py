"""What is solved: costs, sets, problems, each agent's local data, and reference solvers."""
