"""`minimize` and its loop, the choice of solver, paths and other forms of a problem."""
