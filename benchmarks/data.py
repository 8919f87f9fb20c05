"""Where the real data sets are. Their terms keep them out of the repository."""

import os
from pathlib import Path

_DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"

SOURCES = {
    "diabetes": "Efron et al. 2004, in scikit-learn",
    "gasoline": "Kalivas 1997, in the R package pls",
    "jasper_ridge": "NASA/JPL AVIRIS",
    "jester5k": "Goldberg et al. 2001, in the R package recommenderlab",
    "leukemia": "Golub et al. 1999, in the R package SIS",
    "movielens_small": "GroupLens; Harper and Konstan 2015",
    "prostate": "Stamey et al. 1989, in the R package ElemStatLearn",
    "reuters": "Reuters-21578, Distribution 1.0, by David D. Lewis",
}


class MissingData(Exception):
    """A data set is absent; the message says where it is published."""


def data_file(name: str) -> Path:
    """Return the path of a file in the folder that `PROXKIT_DATA` names."""
    path = Path(os.environ.get("PROXKIT_DATA", _DEFAULT_FOLDER)) / name
    if not path.exists():
        source = SOURCES[name.split(".")[0]]
        raise MissingData(f"{name} is not in the PROXKIT_DATA folder (published: {source})")
    return path
