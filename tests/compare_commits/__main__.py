"""Run the same random programs on a commit and on the working tree, and report what differs.

The exit status is 1 if anything does. The commit's results are kept in build/compare/.
"""

import argparse
import hashlib
import io
import json
import os
import pickle
import platform
import subprocess
import sys
import tempfile
import zipfile
from importlib.metadata import version
from pathlib import Path

from tests.compare_commits.differences import differences
from tests.compare_commits.programs import program

FOLDER = Path(__file__).resolve().parent
ROOT = FOLDER.parents[1]


def _options():
    parser = argparse.ArgumentParser(prog="python -m tests.compare_commits", description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD", help="by default HEAD")
    parser.add_argument("--programs", type=int, default=190, help="how many to run (190)")
    parser.add_argument("--seed", type=int, default=0, help="draws other programs")
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="run just these programs")
    parser.add_argument("--tolerance", type=float, default=0, help="relative; by default none")
    parser.add_argument("--no-text", action="store_true", help="leave out summaries and messages")
    options = parser.parse_args()
    if options.programs < 1:
        parser.error("--programs must be at least 1")
    return options


def _git(*arguments):
    finished = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if finished.returncode:
        sys.exit(finished.stderr.decode())
    return finished.stdout


def _digest(*things):
    return hashlib.sha256(repr(things).encode()).hexdigest()[:20]


def _cache_folder(commit):
    """A folder named for all that decides a program's results, apart from the program."""
    package = _git("rev-parse", f"{commit}:te_match")
    runner = [(FOLDER / name).read_bytes() for name in ("run.py", "frames.py")]
    libraries = ("numpy", "scipy", "pandas", "patsy", "statsmodels", "scikit-learn", "matplotlib")
    versions = [sys.version, *map(version, libraries)]
    processor = [platform.node(), os.environ.get("OPENBLAS_CORETYPE")]
    return ROOT / "build" / "compare" / _digest(package, runner, versions, processor)


def _records(programs, tree, cache, scratch):
    """Each program's record with the te_match in `tree`. Those not in `cache` are run."""
    cache.mkdir(parents=True, exist_ok=True)
    paths = [cache / _digest(statements) for statements in programs]
    jobs = [(s, str(path)) for s, path in zip(programs, paths, strict=True) if not path.exists()]
    if jobs:
        (scratch / "jobs.json").write_text(json.dumps(jobs), encoding="utf-8")
        settings = {
            "PYTHONPATH": os.pathsep.join([str(tree), str(ROOT)]),
            "PYTHONHASHSEED": "0",
            "MPLBACKEND": "Agg",
            "OPENBLAS_NUM_THREADS": "1",
        }
        command = [sys.executable, "-m", "tests.compare_commits.run", scratch / "jobs.json"]
        if subprocess.run(command, cwd=tree, env=os.environ | settings).returncode:
            sys.exit(f"The programs could not be run in {tree}.")
    return [pickle.loads(path.read_bytes()) for path in paths]


def _report(statements, before, after, options):
    """The program with each difference under its statement, or None if there is none."""
    lines = []
    for statement, old, new in zip(statements, before, after, strict=True):
        changes = differences(old, new, options.tolerance, text=not options.no_text)
        lines += [f"    {statement}", *(f"    #   {change}" for change in changes)]
    return "\n".join(lines) if len(lines) > len(statements) else None


def main():
    options = _options()
    numbers = options.only or range(options.programs)
    programs = [program(options.seed, number) for number in numbers]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        archive = _git("archive", "--format=zip", options.commit, "te_match")
        zipfile.ZipFile(io.BytesIO(archive)).extractall(scratch / "commit")
        before = _records(programs, scratch / "commit", _cache_folder(options.commit), scratch)
        after = _records(programs, ROOT, scratch / "records", scratch)

    n_different = 0
    for number, statements, old, new in zip(numbers, programs, before, after, strict=True):
        if report := _report(statements, old, new, options):
            n_different += 1
            print(f"Program {number} of seed {options.seed}:\n{report}\n")
    records = [record for records in after for record in records]
    n_errors = sum("error" in record for record in records)
    print(
        f"{n_different} of {len(programs)} programs differ from {options.commit}. "
        f"They have {len(records)} statements, of which {n_errors} end in an error."
    )
    return 1 if n_different else 0


if __name__ == "__main__":
    sys.exit(main())
