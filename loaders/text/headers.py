"""What the names in a header say: which columns hold the nodes, and which the weights."""

import re

Ends = tuple[tuple[int, ...], tuple[int, ...]]

_SOURCE = re.compile(rb"(source|src|from|start|head)(node)?(id)?|u|i|row|(node|id|vertex|gene|protein|user)(1|a)")
_TARGET = re.compile(
    rb"(target|tgt|dst|dest|destination|to|end|tail)(node)?(id)?|v|j|col|column|(node|id|vertex|gene|protein|user)(2|b)"
)
_PAIRED = re.compile(rb"(.{2,})([1a])(id)?")
_IDENTIFIERS = (b"iid", b"id", b"snp", b"sample", b"bin", b"author", b"indv")
# These tell apart individuals, or variants, that have the same id.
_QUALIFIERS = (b"fid", b"sid", b"chr", b"chrom", b"bp", b"pos")
_WEIGHTS = (
    re.compile(rb"(edge)?weights?|kinship"),
    re.compile(rb"w|wt|value|count|strength|(combined)?score"),
    re.compile(rb"((un)?phased)?r2?|pihat"),
)
NO_WEIGHT = re.compile(rb".*(time|date|year|stamp|type|label|key).*|.*id[12]?|id[12ab]|ts?|index|unnamed0")
# These name a weight as often as they name a time or a group.
DOUBTFUL = re.compile(
    rb"second|minute|hour|day|week|month|epoch|step|tick|frame|round|period|snapshot|wave|layer|"
    rb".*(travel|trip|driv(e|ing)|walk(ing)?|flow|wait(ing)?|elapsed|total|mean|avg)time.*|.*paid|bid|.*(up|candi)dates"
)
# Relatedness, linkage and contacts are the same both ways, and their tools list each pair once.
_MUTUAL_WEIGHT = re.compile(rb"kinship|pihat|((un)?phased)?r2")
_MUTUAL_STEMS = {b"snp", b"bin", b"chr", b"chrom"}
# Neo4j and Neptune write a column's type after its name.
_TYPE = re.compile(rb"(?<=\w):(byte|short|int|long|float|double)$")
# Wider than any table of pairs.
_WIDEST = 100


def plain(fields: list[bytes]) -> list[bytes]:
    return [re.sub(rb"[^a-z0-9]", b"", _TYPE.sub(b"", field.lower())) for field in fields]


def _pairs(names: list[bytes]) -> dict[bytes, tuple[int, int]]:
    """Columns named like SNP_A and SNP_B, or bin1_id and bin2_id, by their stem."""
    pairs = {}
    for column, name in enumerate(names):
        if match := _PAIRED.fullmatch(name):
            stem, suffix = match[1], match[3] or b""
            second, third = (b"2", b"3") if match[2] == b"1" else (b"b", b"c")
            if stem + second + suffix in names and stem + third + suffix not in names:
                pairs[stem] = column, names.index(stem + second + suffix)
    return pairs


def named_ends(fields: list[bytes]) -> Ends | None:
    """The columns that a header names as the two ends of an edge. A node's own id comes last."""
    if len(fields) > _WIDEST:
        return None
    names = plain(fields)
    pairs = _pairs(names)

    def joined(stems: list[bytes]) -> Ends:
        return tuple(pairs[stem][0] for stem in stems), tuple(pairs[stem][1] for stem in stems)

    qualifiers = [stem for stem in _QUALIFIERS if stem in pairs]
    identifier = next((stem for stem in _IDENTIFIERS if stem in pairs), None)
    if identifier and qualifiers and identifier != b"bin":
        return joined([*qualifiers, identifier])
    source, target = (next((c for c, name in enumerate(names) if e.fullmatch(name)), None) for e in (_SOURCE, _TARGET))
    if source is not None and target is not None:
        interval = names[source] == b"start" and not {b"chr", b"chrom", b"chromosome"}.isdisjoint(names)
        series = names[source][:-1] + b"3" in names or {b"h", b"i", b"j"} <= set(names)
        if not interval and not series:
            return (source,), (target,)
    if identifier:
        return joined([identifier])
    if qualifiers[:1] in ([b"chr"], [b"chrom"]) and (len(qualifiers) > 1 or b"start" in pairs):
        return joined(qualifiers if len(qualifiers) > 1 else [*qualifiers, b"start"])
    # What pandas calls the two levels of a stacked matrix.
    if names[:2] == [b"level0", b"level1"] and len(names) == 3:
        return (0,), (1,)
    return None


def names_mutual_pairs(fields: list[bytes]) -> bool:
    """Whether a header is that of a list of pairs which have no direction, such as relatives or Hi-C pixels."""
    names = plain(fields[:_WIDEST])
    stems = _pairs(names)
    return bool(stems) and (not _MUTUAL_STEMS.isdisjoint(stems) or any(map(_MUTUAL_WEIGHT.fullmatch, names)))


def named_weight(fields: list[bytes], others: list[int]) -> int | None:
    names = plain(fields)
    return next((c for words in _WEIGHTS for c in others if c < len(names) and words.fullmatch(names[c])), None)
