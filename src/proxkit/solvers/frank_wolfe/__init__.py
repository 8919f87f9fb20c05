"""The conditional gradient method, over held atoms or over the factors of a low-rank matrix."""
