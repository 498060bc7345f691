from filters.problems.options import solver_steps as solver_steps  # forward
