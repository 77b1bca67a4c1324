"""Run ordinary programs under every release and the working tree, and list what has changed."""

import argparse
import re
import sys
import textwrap
import time
from collections import Counter

from compat.running import HERE, RELEASES, released, run, unpack
from compat.verdicts import KINDS, Finding, judge, read_entries, warns_anew


def timed(title, job, *arguments):
    """Return a job's outcomes, and say how many programs ran and how long that took."""
    start = time.perf_counter()
    outcomes = job(*arguments)
    ran, seconds = sum("value" in each for each in outcomes.values()), time.perf_counter() - start
    print(f"{title}: {ran} of {len(outcomes)} programs run ({seconds:.0f} s)", flush=True)
    return outcomes


def main(arguments=None):
    """Print the report, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m compat", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("-v", "--verbose", action="store_true", help="also list what is allowed")
    options = parser.parse_args(arguments)
    try:
        wanted = re.compile(options.pattern)
        entries = read_entries((HERE / "corrected.toml").read_text("utf-8"), RELEASES)
    except (re.error, ValueError) as error:
        parser.error(str(error))
    sources = {release: unpack(commit) for release, commit in RELEASES.items()}
    if not (tree := timed("Working tree", run, HERE.parent, options.pattern)):
        parser.error(f"no program's name matches {options.pattern!r}")
    past = {release: timed(release, released, sources[release], tree) for release in RELEASES}

    absent = {name for name, _ in entries if name not in tree and wanted.search(name)}
    findings = [Finding("stale", name, "is listed, but is no program") for name in absent]
    for name, now in tree.items():
        findings += judge(name, now, {release: past[release][name] for release in past}, entries)
    for kind, name, detail in sorted(findings):
        if options.verbose or kind not in KINDS:
            print(
                f"{kind:9} {name}: {detail if options.verbose else textwrap.shorten(detail, 150)}"
            )
    for release, old in past.items():
        louder = [name for name in tree if warns_anew(tree[name], old[name])]
        print(f"Programs with new warnings since {release}: {len(louder)}")
        for name in louder if options.verbose else ():
            print(f"    {name}: {' '.join(text for _, text in tree[name]['warnings'])}")
    counts = Counter(kind for kind, _ in {finding[:2] for finding in findings})
    failed = any(kind not in KINDS for kind in counts)
    tally = ", ".join(f"{kind} {count}" for kind, count in sorted(counts.items()))
    print(f"{'FAILED' if failed else 'Compatible'}: {tally or 'nothing has changed'}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
