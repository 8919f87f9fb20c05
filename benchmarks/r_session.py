"""R's glmnet as an entrant. An R process holds the data, so that only the fit is timed."""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks.problem import Problem

_SERVE = """
suppressMessages(library(glmnet))
glmnet.control(fdev = 0, devmax = 1)
read <- function(name) readBin(name, "double", file.size(name) / 8)
y <- read("y"); lambda <- read("lambda"); shape <- read("shape")
X <- if (file.exists("indptr")) {
  sparseMatrix(i = read("indices"), p = read("indptr"), x = read("X"), dims = shape, index1 = FALSE)
} else matrix(read("X"), shape[1])
if (length(y) > shape[1]) y <- survival::Surv(y[c(TRUE, FALSE)], y[c(FALSE, TRUE)])
requests <- file("stdin", "r")
while (length(request <- readLines(requests, 1))) {
  cat(system.time(eval(parse(text = request)), gcFirst = FALSE)[["user.self"]], "\\n")
  flush(stdout())
}
"""


@cache
def has_glmnet() -> bool:
    command = ["Rscript", "-e", "stopifnot(nzchar(system.file(package = 'glmnet')))"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command).returncode


class Session:
    """An R process with X, y and λ loaded. It ends when its input closes."""

    def __init__(self, problem: Problem) -> None:
        self._owned_folder = tempfile.TemporaryDirectory()
        self.folder, self.shape = Path(self._owned_folder.name), problem.X.shape
        X, self.points = problem.X, len(problem.lambdas)
        arrays = {"y": problem.y, "lambda": problem.lambdas / len(problem.y), "shape": X.shape}
        if scipy.sparse.issparse(X):
            arrays |= {"X": X.data, "indices": X.indices, "indptr": X.indptr}
        else:
            arrays["X"] = X.T
        for name, array in arrays.items():
            np.asarray(array, np.float64).tofile(self.folder / name)
        (self.folder / "serve.R").write_text(_SERVE)
        self._process = subprocess.Popen(
            ["Rscript", "serve.R"], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL, cwd=self.folder, text=True,
        )  # fmt: skip

    def run(self, statement: str) -> float:
        """Run one line of R, and return the processor seconds that it took."""
        print(statement, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())

    def glmnet(self, family: str, l1_ratio: float, tol: float) -> "Fit":
        options = f"alpha = {l1_ratio}, lambda = lambda, standardize = FALSE, thresh = {tol}"
        if family == "gamma":  # A family object is fitted by Newton steps with a test of their own.
            self.run(f"glmnet.control(epsnr = {tol}, mxitnr = 1000)")
        family = "Gamma(link = 'log')" if family == "gamma" else repr(family)
        return Fit(self, self.run(f"fit <- glmnet(X, y, {family}, {options}, maxit = 1e7)"))


class Fit:
    """The latest fit of a session, whose coefficients are fetched only when they are read."""

    def __init__(self, session: Session, seconds_in_r: float) -> None:
        self._session, self.seconds_in_r = session, seconds_in_r

    def __len__(self) -> int:
        return self._session.points

    def __array__(self, dtype=None, copy=None) -> np.ndarray:
        session = self._session
        session.run("writeBin(unlist(lapply(c(fit$beta), as.vector), use.names = FALSE), 'beta')")
        by_class = np.fromfile(session.folder / "beta").reshape(-1, len(self), session.shape[1])
        return by_class[0] if len(by_class) == 1 else np.moveaxis(by_class, 0, -1)


@cache
def holding(problem: Problem) -> Session:
    """Return this process's session for a problem."""
    return Session(problem)
