"""Which of a .bim's chromosomes a PCA uses, by the rules of PLINK 2.

A species with N autosomes numbers X, Y, the pseudo-autosomal XY and MT from N + 1 on. X, Y and MT are left out.
XY, PAR1, PAR2, the unplaced 0 and contigs of any other name are used. A .bim does not say what N is.
"""

import itertools
import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from ..sources import Request

_HUMAN, _MOST_AUTOSOMES = 22, 95
_AFTER_AUTOSOMES = ("X", "Y", "XY", "MT")
_LEFT_OUT = ("X", "Y", "MT")
# 0X, 0Y and 0M come from Oxford's programs.
_ALIASES = {"0X": "X", "0Y": "Y", "0M": "MT", "M": "MT"}
# X has these numbers in pigs and cats, in mice, and in rats and macaques.
_X_OF_OTHERS = (19, 20, 21)
_LISTED_NAMES = 6


class Chromosomes(NamedTuple):
    """`is_used` has a mark for each name. `used` and `left_out` list them for the user, and `doubt` is a warning."""

    is_used: list[bool]
    used: str
    left_out: str
    doubt: str | None


def choose_chromosomes(variants: Mapping[str, int], request: Request) -> Chromosomes:
    """`variants` counts those of each name in the .bim."""
    codes, counts = [_code(name) for name in variants], Counter[int | str]()
    for code, count in zip(codes, variants.values(), strict=True):
        counts[code] += count
    last = max((code for code in counts if isinstance(code, int)), default=0)
    autosomes, doubt = request.options.chr_set, None
    if autosomes is None:
        autosomes, doubt = _assumed_autosomes(counts, last)
    elif autosomes > _MOST_AUTOSOMES:
        raise request.error(f"cannot have --chr-set {autosomes}, since PLINK's codes allow {_MOST_AUTOSOMES} at most")
    elif last > autosomes + len(_AFTER_AUTOSOMES):
        raise request.error(
            f"has chromosome {last}, but with --chr-set {autosomes} the codes end at {autosomes + 4}, which is MT; "
            "give the species' number of autosomes"
        )
    meanings: dict[int | str, str] = dict(enumerate(_AFTER_AUTOSOMES, autosomes + 1))
    is_used = {code: meanings.get(code, code) not in _LEFT_OUT for code in counts}
    shown = {code: f"{meanings[code]} ({code})" if code in meanings else code for code in counts}
    used, left_out = (_listed([shown[code] for code in counts if is_used[code] == mark]) for mark in (True, False))
    return Chromosomes([is_used[code] for code in codes], used, left_out, doubt)


def _code(name: str) -> int | str:
    """A number, one of X, Y, XY and MT, or else the name as it is."""
    short = name.upper().removeprefix("CHR")
    if re.fullmatch("[0-9]{1,2}", short):
        return int(short)
    return short if short in _AFTER_AUTOSOMES else _ALIASES.get(short, name)


def _assumed_autosomes(counts: Counter[int | str], last: int) -> tuple[int, str | None]:
    """Humans' number, as in PLINK, unless the codes rule that out; and a warning if they fit another species."""
    remedy = "give the species' number of autosomes as --chr-set N"
    if last > _HUMAN + len(_AFTER_AUTOSOMES):
        doubt = f"the chromosomes are numbered up to {last}, and all are used, although the last may be X, Y or MT"
        return last, None if counts["X"] else f"{doubt}; {remedy}"
    if counts["X"] and all(counts[number] for number in range(1, _HUMAN + 3)):
        return last, f"X goes by name, so chromosomes 23 to {last} are used as autosomes, unlike in humans; {remedy}"
    # Human Y, XY and MT have far fewer variants than chromosome 22, and the next autosomes of a sheep about as many.
    after_x = [counts[number] for number in range(_HUMAN + 2, last + 1)]
    if after_x and (not counts[_HUMAN] or min(after_x) > counts[_HUMAN] / 3):
        return _HUMAN, (
            "chromosomes 23, 24 and 26 are taken for human X, Y and MT and left out, but may be another species' "
            f"autosomes; {remedy} (22 for humans, 25 for zebrafish, 26 for sheep)"
        )
    highest = max((number for number in range(_HUMAN + 1) if counts[number]), default=0)
    if counts[1] and highest in _X_OF_OTHERS and not counts["X"]:
        return _HUMAN, (
            f"chromosomes up to {highest} are used as autosomes, although the last may be X or Y; "
            f"{remedy} (18 for pigs, 19 for mice, 20 for rats, 22 for humans)"
        )
    return _HUMAN, None


def _listed(codes: list[int | str]) -> str:
    """Such as "1–22, XY, PAR1". A draft assembly has thousands of contigs, so only the first names are given."""
    numbers, names = sorted(c for c in codes if isinstance(c, int)), [c for c in codes if isinstance(c, str)]
    runs = ([n for _, n in run] for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    words = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs] + names[:_LISTED_NAMES]
    return ", ".join(words) + (f" and {len(names) - _LISTED_NAMES:,} more" if len(names) > _LISTED_NAMES else "")
