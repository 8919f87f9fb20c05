"""The compiled machinery of total variation, which its prox and the splitting methods share."""
