"""The guard that keeps a spreadsheet from running a text table's cells as formulas."""

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._cells import Texts, cleaned_texts, is_empty, mapped, matches
from proxkit.cli._numbers import SIGNED_QUANTITY, plain_numbers, plain_typography

FORMULA_SIGNS = "=+-@＝＋－＠"

_STARTS_WITH_SIGN = rf"^[\s\pZ\pC]*(?:{'|'.join(f'[{sign}]' for sign in FORMULA_SIGNS)})"


def formula_rows(texts: Texts) -> Array:
    """Return the rows whose cell starts like a formula, and is no lone sign or signed quantity."""
    if plain_numbers(texts.filter(~is_empty(texts))) is not None:
        return np.zeros(0, np.intp)
    rows = np.flatnonzero(matches(texts, _STARTS_WITH_SIGN))
    rows = rows[~matches(texts.take(rows), SIGNED_QUANTITY)]
    suspects = mapped(plain_typography, cleaned_texts(texts.take(rows)))
    return np.asarray(rows[~matches(suspects, f"^[+-]$|{SIGNED_QUANTITY}")])
