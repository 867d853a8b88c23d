"""Run each release's public tests on the sitr that this Python imports.

The releases are the commits that name the folders of tests/released. Other arguments go to pytest.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from public import Pruner

import sitr

HERE = Path(__file__).resolve().parent
ROOT, RECORDS = HERE.parents[1], HERE.parent / "released"
TAKEN = ["tests", "docs", "bench", "README.md", "LICENSE", "pyproject.toml"]


def archive(release):
    try:
        return subprocess.run(
            ["git", "archive", release, *TAKEN], cwd=ROOT, capture_output=True, check=True
        ).stdout
    except FileNotFoundError:
        sys.exit("The releases' tests are in the git history, and git is not installed.")
    except subprocess.CalledProcessError as error:
        sys.exit(
            f"The history of release {release} is missing, so nothing was tested. Use a full clone,"
            f" or run `git fetch --unshallow`. git said: {error.stderr.decode().strip()}"
        )


def unpack(release, packed, folder):
    """Put the release's public tests in a folder, and return the names of the others."""
    folder.mkdir()
    subprocess.run(["tar", "-x", "-f", "-"], input=packed, cwd=folder, check=True)
    shutil.copy(HERE / "marks.py", folder / "conftest.py")
    shutil.copy(HERE / "exceptions.toml", folder)
    names = json.loads((RECORDS / release / "interface.json").read_text())
    public = {name.split(".")[1] for name in names if name.startswith("sitr.")}
    return Pruner(folder / "tests", public).run()


def environment():
    """The tests run in another folder, so no path may be relative."""
    found = dict(os.environ)
    for name in ("PYTHONPATH", "SITR_TRIALS"):
        if found.get(name):
            found[name] = os.pathsep.join(map(os.path.abspath, found[name].split(os.pathsep)))
    return found


def main():
    releases = sorted(own.name for own in RECORDS.iterdir())
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--release", choices=releases, help="run only this one")
    parser.add_argument("--private", action="store_true", help="list what is left out, and stop")
    options, for_pytest = parser.parse_known_args()
    archives = {own: archive(own) for own in releases if options.release in (None, own)}
    failed = []
    with tempfile.TemporaryDirectory() as scratch:
        for release, packed in archives.items():
            private = unpack(release, packed, folder := Path(scratch, release))
            print(f"The tests of {release}, on {Path(sitr.__file__).parent}")
            print(f"{len(private)} test functions use private names, and are left out", flush=True)
            if options.private:
                print(*private, sep="\n")
                continue
            command = [sys.executable, "-m", "pytest", "-q", *for_pytest]
            if subprocess.run(command, cwd=folder, env=environment()).returncode:
                failed.append(release)
    return f"The tests of {' and '.join(failed)} did not pass." if failed else 0


if __name__ == "__main__":
    sys.exit(main())
