"""`proxkit complete --ratings`: a long table of ratings, its held-out error, and predictions."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import proxkit
from proxkit._core.arrays import Array
from proxkit.cli._advice import flaw_troubles, refuse
from proxkit.cli._cells import distinct, is_empty
from proxkit.cli._columns import number_column, point_out_readings
from proxkit.cli._messages import Refusal, counted, listed, note, on_terminal, quoted
from proxkit.cli._options import NOT_CONVERGED, Reading
from proxkit.cli._report import certificate_text
from proxkit.cli._solving import fit_estimator
from proxkit.cli._table import Table
from proxkit.cli._writing import check_table_output, write_extended, write_filled

_HELD_OUT_SHARE = 0.1


class _Ids:
    """Numbers the ids of one column in the order in which they appear."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.codes: dict[str, int] = {}

    def read(self, table: Table) -> Array:
        column = table.find(self.name)
        texts = table.texts(column)
        for row in np.flatnonzero(is_empty(texts))[:1]:
            raise Refusal(f"{table.place(row, column)} is empty, but needs an id")
        ids, positions = distinct(texts)
        return np.array([self.codes.setdefault(text, len(self.codes)) for text in ids])[positions]

    def point_out_unrated(self, asked: Array, rated: Array) -> None:
        if (unrated := np.setdiff1d(asked, rated)).size:
            ids = list(self.codes)
            note(
                f"{quoted(self.name)} has no rating for {listed([ids[code] for code in unrated])}; "
                "the predictions there rest on averages"
            )


def complete_ratings(
    path: Path,
    reading: Reading,
    names: Sequence[str],
    pairs_path: Path | None,
    alpha: float | None,
    seed: int,
    out: Path | None,
) -> int:
    check_table_output(out, [path, pairs_path])
    table = Table(path, reading, names)
    if len(set(table.find_all(names))) < 3:
        raise Refusal("--ratings needs three different columns")
    axes = _Ids(names[0]), _Ids(names[1])
    ratings = number_column(table, table.find(names[2]))
    refuse(flaw_troubles(table, [ratings]))
    point_out_readings(table, [ratings])
    places, is_rated = np.array([ids.read(table) for ids in axes]), ~ratings.is_missing
    _check_ratings(table, places, is_rated, names)
    pairs, asked = (None, places[:, ~is_rated])
    if pairs_path is not None:
        pairs, asked = _read_pairs(pairs_path, reading, axes)
    known, values = places[:, is_rated], ratings.values[is_rated]
    shape = len(axes[0].codes), len(axes[1].codes)
    imputer, converged = _fitted(known, values, shape, alpha, seed, "the fit")
    rated_rows, rated_columns = (len(np.unique(codes)) for codes in known)
    report = [
        f"Ratings: {len(values):,}, of {rated_rows:,} by {rated_columns:,} ids",
        f"Model: rank {imputer.rank_}, alpha {imputer.alpha_:.6g}",
        f"Held-out error: {_held_out_text(known, values, shape, imputer.alpha_, seed)}",
        f"Certificate: {certificate_text(converged, imputer.dual_gap_, imputer.tol)}",
    ]
    if pairs is not None or out is not None:
        for ids, asked_codes, rated_codes in zip(axes, asked, known, strict=True):
            ids.point_out_unrated(asked_codes, rated_codes)
    if pairs is not None:
        write_extended(pairs, [], {"prediction": imputer.predict(*asked)}, out)
    elif out is not None:
        write_filled(table, [ratings], [imputer.predict(*asked)], out)
        note(f"filled {counted(asked.shape[1], 'empty rating')}")
    if not is_rated.all() and (pairs is not None or out is None):
        note(f"did not use {table.row_numbers(~is_rated)} of {path}, where the rating is missing")
    # Standard output may be taken by the predictions.
    print(*report, sep="\n", file=sys.stderr if pairs is not None and out is None else sys.stdout)
    return 0 if converged else NOT_CONVERGED


def _check_ratings(table: Table, places: Array, is_rated: Array, names: Sequence[str]) -> None:
    rows = np.flatnonzero(is_rated)
    if len(rows) < 2:
        raise Refusal(f"{table.path} has {counted(len(rows), 'rating')}; a fit needs two")
    keys = places[0, rows] * (places[1].max() + 1) + places[1, rows]
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    if (repeats := np.flatnonzero(firsts[groups] != np.arange(len(keys)))).size:
        first, second = rows[firsts[groups[repeats[0]]]], rows[repeats[0]]
        ids = [table.text(first, table.find(name)) for name in names[:2]]
        raise Refusal(
            f"rows {table.rows[first] + 1} and {table.rows[second] + 1} of {table.path} both rate "
            f"the pair {listed(ids)}; keep one rating for each pair"
        )


def _read_pairs(path: Path, reading: Reading, axes: Sequence[_Ids]) -> tuple[Table, Array]:
    try:
        pairs = Table(path, Reading(reading.encoding, keep_totals=True), [ids.name for ids in axes])
        return pairs, np.array([ids.read(pairs) for ids in axes])
    except Refusal as refusal:
        if any(flag in str(refusal) for flag in ("--sheet", "--header-row", "--separator")):
            raise Refusal(
                f"{refusal} (for --pairs, change the file: flags describe TABLE)"
            ) from None
        raise


def _fitted(
    places: Array, values: Array, shape: tuple[int, int], alpha: float | None, seed: int, stage: str
) -> tuple[Any, bool]:
    imputer = proxkit.estimators.SoftImpute(
        "auto" if alpha is None else alpha, random_state=seed, progress=on_terminal()
    )
    X = scipy.sparse.coo_array((values, tuple(places)), shape)
    return imputer, fit_estimator(imputer, X, stage=stage)


def _held_out_text(
    places: Array, values: Array, shape: tuple[int, int], alpha: float, seed: int
) -> str:
    """Fit again without a seeded tenth of the ratings, and describe the error on those."""
    count = math.ceil(_HELD_OUT_SHARE * len(values))
    is_held = np.random.default_rng(seed).permutation(len(values)) < count
    training = values[~is_held]
    imputer, _ = _fitted(places[:, ~is_held], training, shape, alpha, seed, "the held-out fit")
    error, plain_error = (
        np.sqrt(np.mean((guess - values[is_held]) ** 2))
        for guess in (imputer.predict(*places[:, is_held]), training.mean())
    )
    return (
        f"root mean squared error {error:.4g} on {counted(count, 'rating')}, against "
        f"{plain_error:.4g} for the mean rating; seed {seed}"
    )
