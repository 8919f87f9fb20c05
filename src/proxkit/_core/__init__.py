"""Base classes, results, input checks, compilation and thread control."""
