"""What a sample can be. Each model chooses among the solvers."""
