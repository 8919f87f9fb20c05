"""One module for each suite, with a `main(names)` that prints its tables."""
