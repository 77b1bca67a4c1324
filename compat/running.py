"""The outcomes of programs under the working tree and, cached, under each release."""

import hashlib
import importlib.metadata
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASES = {"0.1.0": "34c77fb", "0.2.0": "25663d5"}
"""The commit of each release, oldest first."""

HERE = Path(__file__).resolve().parent
BUILD = HERE.parent / "build" / "compat"
SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MPLBACKEND": "agg",
    "PYTHONHASHSEED": "0",
}


def unpack(commit):
    """Return the folder with a commit's package, taking it from git the first time."""
    folder = BUILD / commit
    if not folder.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as scratch:
            command = ["git", "archive", "--prefix=source/", commit, "stqmle"]
            archive = subprocess.run(command, cwd=HERE.parent, capture_output=True)
            if archive.returncode:
                sys.exit(
                    f"The released commit {commit} is not in this copy's git history "
                    f"({archive.stderr.decode().strip()}). Use a full clone; in a shallow one, "
                    "run 'git fetch --unshallow'."
                )
            subprocess.run(["tar", "-x"], input=archive.stdout, cwd=scratch, check=True)
            Path(scratch, "source").rename(folder)
    return folder


def run(source, pattern):
    """Return the outcomes of the programs that match, in a process that imports from `source`."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "outcomes.json")
        command = [sys.executable, "-m", "compat.worker", source, output]
        options = {"cwd": HERE.parent, "env": os.environ | SETTINGS, "text": True}
        if code := subprocess.run(command, input=pattern, **options).returncode:
            sys.exit(f"The programs could not be run under {source} (exit status {code}).")
        return json.loads(output.read_text())


def _keys(topics):
    """Return, for each file of programs, a digest of all that its outcomes depend on."""
    installed = {(each.name, each.version) for each in importlib.metadata.distributions()}
    libraries = sorted(f"{name} {version}" for name, version in installed if name != "stqmle")
    shared = ["values.py", "worker.py", "programs/__init__.py", "programs/simulated.py"]
    keys = {}
    for topic in topics:
        texts = [(HERE / name).read_text("utf-8") for name in (*shared, f"programs/{topic}.py")]
        state = repr([sys.version, SETTINGS, libraries, texts])
        keys[topic] = hashlib.sha256(state.encode()).hexdigest()
    return keys


def released(source, names):
    """Return the outcomes of some programs under a release, running those that are not cached."""
    file, topic = source / "outcomes.json", {name: name.partition(".")[0] for name in names}
    cache = json.loads(file.read_text()) if file.exists() else {}
    keys = _keys(set(topic.values()))
    if due := [name for name in names if cache.get(name, {}).get("key") != keys[topic[name]]]:
        for name, outcome in run(source, f"^({'|'.join(map(re.escape, due))})$").items():
            cache[name] = outcome | {"key": keys[topic[name]]}
        file.with_suffix(".new").write_text(json.dumps(cache))
        file.with_suffix(".new").replace(file)
    return {name: cache[name] for name in names}
