"""Methods for f(x) + Σ hᵢ(Kᵢx), which need the prox of each hᵢ but not of their sum."""
