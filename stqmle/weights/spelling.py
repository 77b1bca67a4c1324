"""Labels that differ only in spacing, case or Unicode form, and so are probably meant as one."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from stqmle.errors import warn

# Zero-width spaces and joiners, the byte order mark and the soft hyphen.
_INVISIBLE = dict.fromkeys([0x200B, 0x200C, 0x200D, 0x2060, 0xFEFF, 0xAD])


def folded(label: str, case: bool = True) -> str:
    """Return a label without spaces, in one Unicode form and, if `case`, in one case."""
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label.translate(_INVISIBLE))
    return "".join((label.casefold() if case else label).split())


def variants(labels: Iterable[Any], case: bool = True) -> list[list[str]]:
    """Return the groups of distinct labels that differ only in spacing, case or Unicode form."""
    texts = [str(label) for label in labels if isinstance(label, str)]
    plain = [folded(text, case) for text in texts]
    if len(set(plain)) == len(plain):
        return []
    groups = defaultdict(list)
    for text, meant in zip(texts, plain, strict=True):
        groups[meant].append(text)
    return [group for group in groups.values() if len(group) > 1]


def describe_variants(groups: list[list[str]]) -> str:
    """Word what `variants` found, with escapes where the labels would look the same."""

    def shown(group: list[str]) -> str:
        alike = len({unicodedata.normalize("NFKC", each) for each in group}) < len(group)
        return " and ".join(map(ascii if alike else repr, group[:3]))

    rest = f"; and {len(groups) - 3:,} more" if len(groups) > 3 else ""
    return (
        f"differ only in spacing, case or Unicode form: {'; '.join(map(shown, groups[:3]))}{rest}. "
        "If they mean the same, spell them one way, as .str.strip().str.lower()"
        ".str.normalize('NFKC') does."
    )


def warn_of_variants(what: str, levels: Iterable[Any]) -> None:
    """Warn if some of the distinct `levels` of `what` look like misspellings of each other."""
    if groups := variants(levels):
        warn(f"{what} has separate levels that {describe_variants(groups)}")
