"""Formats that oocpi does not read, told apart so that none passes for a table and each gets a way to convert it."""

import glob
import itertools
import re
from typing import NamedTuple

from .preview import Preview
from .sample_ids import COMPRESSED


class _Foreign(NamedTuple):
    """`start` matches the file's start, after any comments; or `suffix` matches the end of its name."""

    what: str
    remedy: str
    start: bytes = rb"(?!)"
    suffix: str = "(?!)"


def _by_networkx(reader: str) -> str:
    return f"in Python, scipy.sparse.save_npz('matrix.npz', networkx.to_scipy_sparse_array(networkx.{reader}))"


def _by_plink(flags: str) -> str:
    return f"run `plink2 {flags} --make-bed --out NEW`, and give NEW.bed"


_BY_GEPHI = "open it in Gephi, and export the table of edges as CSV"
_BY_HAND = "write each edge on a line of its own, as its two nodes"

_BINARY = (
    _Foreign(
        "a PETSc binary matrix",
        "in Python, scipy.sparse.save_npz('matrix.npz', PetscBinaryIO.PetscBinaryIO().readBinaryFile(FILE, "
        "mattype='scipy.sparse')[0]); that module is in PETSc's lib/petsc/bin",
        # PETSc's class id for matrices, 1211216, as a big-endian integer of 32 or 64 bits.
        rb"(\0{4})?\0\x12\x7b\x50",
    ),
    _Foreign("an Arrow or Feather table", "save it as Parquet, with pyarrow.parquet.write_table", rb"ARROW1\0\0"),
    _Foreign("a Juicer .hic file", "convert it to a cooler, with hic2cool", rb"HIC\0"),
    _Foreign("a Python pickle", "save the matrix with numpy.save or scipy.sparse.save_npz", rb"\x80[\2-\5][\x95c}\]]"),
    _Foreign(
        "a spreadsheet",
        "save the sheet as CSV",
        rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types\]\.xml|mimetypeapplication/vnd\.oasis)",
        "xlsx|ods",
    ),
    _Foreign("an R data file", "in R, write it with Matrix::writeMM or write.csv", suffix="rds|rda|rdata"),
    _Foreign("a binary DIMACS graph", "convert it with DIMACS's bin2asc", suffix=r"(col|clq)\.b"),
)
# These are known by their first bytes once they are decompressed.
_GENOTYPES = (
    _Foreign("a VCF file", _by_plink("--vcf FILE --max-alleles 2"), rb"(\xef\xbb\xbf)?##fileformat=VCF", "vcf"),
    _Foreign("a BCF file", _by_plink("--bcf FILE --max-alleles 2"), rb"BCF[\2\4]", "bcf"),
    _Foreign("a BGEN file", _by_plink("--bgen FILE ref-first --sample NAME.sample"), rb".{4}.\0\0\0.{8}bgen", "bgen"),
    _Foreign("in PLINK's text format", _by_plink("--pedmap NAME"), suffix="ped"),
    _Foreign("in PLINK's transposed text format", _by_plink("--tfile NAME"), suffix="tped|tfam"),
)
# A .pvar may begin as the VCF file that it was made from.
_PGEN = _Foreign(
    "part of a PLINK 2 fileset (.pgen, .pvar and .psam)",
    _by_plink("--pfile NAME --max-alleles 2") + "; with a .pvar.zst, put vzs after NAME",
    rb"\x6c\x1b[\2-\4\x10\x11\x20\x21]",
    "pgen|pvar|psam",
)
_TEXT = (
    _Foreign("GraphML", _by_networkx("read_graphml(FILE)"), rb"(?=<).*?<graphml\b"),
    _Foreign("GEXF", _by_networkx("read_gexf(FILE)"), rb"(?=<).*?<gexf\b"),
    _Foreign("a web page", "if a download gave this, fetch the raw file instead", rb"<(!doctype\s+)?html\b"),
    _Foreign("XML", "export the edges as CSV from the program that wrote it", rb"<[?!]\w|<(\w+)[\s>].*</\w+>"),
    _Foreign("GML", _by_networkx("read_gml(FILE, label='id')"), rb"((creator|version)\s[^\r\n]*\s+)*graph\s*\["),
    _Foreign(
        "Graphviz's DOT",
        _by_networkx("nx_pydot.read_dot(FILE)"),
        rb'(strict\s+)?(di)?graph\b\s*("[^"]*"|[^\s{]+)?\s*\{(?![\'}])',
    ),
    _Foreign(
        "JSON",
        f"for nodes and links, {_by_networkx('node_link_graph(json.load(open(FILE)))')}; "
        "for records or rows, pandas.read_json(FILE).to_csv('table.csv', index=False)",
        rb"""\{\s*["'][^\r\n]*?["']\s*:|\[\s*[\[{]|\[\s*[-\d"][^\]\r\n]*,[^\]\r\n]*\],?[\r\n]""",
    ),
    _Foreign(
        "PETSc's printout of a matrix",
        "write it as MatrixMarket, with the viewer ascii:matrix.mtx:ascii_matrixmarket",
        rb"Mat(rix)? Object:|row \d+:\s*\(\d+,|zzz = zeros\(",
    ),
    _Foreign("UCINET's DL", _BY_GEPHI, rb"dl[\s,]+(n|nr|nc|nm|format)\s*="),
    _Foreign("GUESS's GDF", _BY_GEPHI, rb"nodedef>"),
    _Foreign("Netdraw's VNA", _BY_GEPHI, rb"\*(node|tie) (data|properties)"),
    _Foreign("a Tulip graph", _BY_GEPHI, rb"\(tlp\s"),
    _Foreign("a LEDA graph", _by_networkx("read_leda(FILE)"), rb"LEDA\.GRAPH"),
    _Foreign("graph6", _by_networkx("read_graph6(FILE)"), rb">>graph6<<", "g6"),
    _Foreign("sparse6", _by_networkx("read_sparse6(FILE)"), rb">>sparse6<<", "s6"),
    _Foreign(
        "in LIBSVM's format",
        "in Python, scipy.sparse.save_npz('matrix.npz', sklearn.datasets.load_svmlight_file(FILE)[0])",
        rb"([-+\d.,]+([ \t]+(qid|\d+):[-+\d.e]+)*[ \t]*[\r\n]+){0,20}?"
        rb"[-+\d.,]+([ \t]+(qid|[1-9]\d*|0):[-+\d.e]+){2,}[ \t]*[\r\n]",
    ),
    _Foreign(
        "a gSpan graph", "keep only the lines that start with e, and pass --nodes 2,3", rb"t (# )?\d+[ \d]*\s+v 0 "
    ),
    _Foreign(
        "a printout of a sparse matrix",
        "save it with scipy.io.mmwrite, or with MATLAB's save",
        rb"(<[^<>]*sparse[^<>]*>\s*Coords\s+Values\s*)?(\(\d+, ?\d+\)[ \t]+[-+\d.e]+\s+){2}",
    ),
    _Foreign(
        "Cytoscape's edge table, with both nodes in one column",
        "export the network as SIF, or split the column of names into a source and a target",
        rb"(?=[^\r\n]*\bSUID\b)(?![^\r\n]*(source|target|from|node))[^\r\n]*[\r\n]+[^\r\n]*\S \([^()\r\n]+\) \S",
    ),
    _Foreign("YAML", _BY_HAND, suffix="ya?ml"),
    _Foreign("RDF", _BY_HAND, rb"@(prefix|base)\s"),
    _Foreign("Ligra's adjacency format", _BY_HAND, rb"(Weighted)?AdjacencyGraph\s"),
    _Foreign("an hMETIS hypergraph", "write its incidence matrix as MatrixMarket", suffix="hgr"),
    _Foreign(
        "a DIMACS formula or list of coordinates, not a graph",
        "pass the .gr, .col or .clq file, or " + _BY_HAND,
        rb"(c[^\r\n]*[\r\n]+)*p\s+(w?cnf|sat\w*|aux)\s",
    ),
)
_ADJACENCY = _Foreign("an adjacency list", _by_networkx("read_adjlist(FILE)"))
_MULTILINE = _Foreign(
    "a multiline adjacency list, of counts, neighbours and dictionaries", _by_networkx("read_multiline_adjlist(FILE)")
)
# networkx puts the command line and the time above its adjacency lists, and nothing above its edge lists.
_NETWORKX_COMMENTS = re.compile(rb"#[^\r\n]*[\r\n]+# GMT \w{3} \w{3} ")
_PARQUET_PARTS = _Foreign(
    "a folder of Parquet files", "in Python, pandas.read_parquet(FOLDER).to_parquet('table.parquet')"
)
_TGF = _Foreign("Trivial Graph Format", "keep only the lines after the one with #")
_COMMENTS = re.compile(rb"(\s+|(#|%|//)[^\r\n]*|/\*.*?\*/)*+", re.DOTALL)
# Enough for the declarations and comments that come before a document's first element.
_START = 8192


def refuse_foreign_binary(preview: Preview) -> None:
    _refuse(preview, _among(_BINARY, preview.magic, preview.name))
    if not preview.magic and glob.glob("*.parquet", root_dir=preview.path):
        _refuse(preview, _PARQUET_PARTS)
    _refuse(preview, _among((_PGEN, *_GENOTYPES), preview.content, preview.name))
    if re.search(rf"\.(bim|fam){COMPRESSED}", preview.name):
        raise preview.request.error("only lists the variants or the samples of a PLINK fileset; give its .bed")


def refuse_foreign_text(preview: Preview) -> None:
    text = _COMMENTS.sub(b"", preview.text, count=1)[:_START]
    _refuse(preview, _among(_TEXT, text, preview.name))
    refuse_adjacency_list(preview)
    if re.search(rf"\.adjlist{COMPRESSED}", preview.name) and _lists_neighbours(text):
        _refuse(preview, _ADJACENCY)
    if preview.request.options.skip is None and _is_tgf(preview):
        _refuse(preview, _TGF)


def refuse_adjacency_list(preview: Preview) -> None:
    """Refuse those that networkx wrote, whose lines could pass for edges."""
    text = _COMMENTS.sub(b"", preview.text, count=1)
    if _is_multiline(text):
        _refuse(preview, _MULTILINE)
    if _NETWORKX_COMMENTS.match(preview.text) and _lists_neighbours(text + b"\n"):
        _refuse(preview, _ADJACENCY)


def _is_multiline(text: bytes) -> bool:
    """Whether each line of a node and a count is followed by so many neighbours, alone or with their attributes."""
    lines, nodes, neighbours = filter(None, map(bytes.strip, text.splitlines())), 0, 0
    for line in lines:
        if not (head := re.fullmatch(rb"(?:\(.*\)|[^{]*?)([\s,;|])(\d{1,9})", line)):
            return False
        nodes += 1
        for neighbour in itertools.islice(lines, int(head[2])):
            node = neighbour.partition(head[1] + b"{")[0]
            if re.search(rb"[\s,;|]", node) and not re.fullmatch(rb"\(.*\)", node):
                return False
            neighbours += 1
    # A title that ends in a number, above one column, passes for a single node.
    return neighbours > 0 and (nodes > 1 or b"{" in text)


def _is_tgf(preview: Preview) -> bool:
    """Whether a line for each node is followed by a lone #, and by edges between those nodes."""
    rows = [fields for line in preview.text.splitlines() if (fields := line.split())]
    cut = rows.index([b"#"]) if [b"#"] in rows else len(rows)
    nodes = {fields[0] for fields in rows[:cut]}
    named = re.search(rf"\.tgf{COMPRESSED}", preview.name)
    if len(nodes) < max(2, cut) or any(node.startswith((b"#", b"%")) for node in nodes):
        return False
    if cut == len(rows):
        # The nodes may go on beyond what is looked at.
        return bool(named and preview.sample and not preview.sample.complete)
    return bool(named) or (cut + 1 < len(rows) and all(nodes.issuperset(fields[:2]) for fields in rows[cut + 1 :]))


def _refuse(preview: Preview, found: _Foreign | None) -> None:
    if found:
        raise preview.request.error(f"is {found.what}, which oocpi does not read. To convert it: {found.remedy}")


def _lists_neighbours(text: bytes) -> bool:
    """With one neighbour on each line, an adjacency list is an edge list too."""
    return any(len(re.split(rb"[\s,;|]+", line.strip())) != 2 for line in text.splitlines()[:-1] if line.strip())


def _among(formats: tuple[_Foreign, ...], start: bytes, name: str) -> _Foreign | None:
    for foreign in formats:
        if re.match(foreign.start, start, re.IGNORECASE | re.DOTALL) or re.search(
            rf"\.({foreign.suffix}){COMPRESSED}", name
        ):
            return foreign
    return None
