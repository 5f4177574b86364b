"""The manifest: what a store holds, and the checksums that vouch for it."""

import json
import math
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from oocpi.core.errors import StoreError
from oocpi.matrix.bounds import SpectralBounds

from .checksums import Damage, text_checksum

# A store carries the lowest version that can describe it, so that older releases open all that they can.
SYMMETRIC_VERSION, GENERAL_VERSION, LEVELLED_VERSION = 1, 2, 3
FORMAT_VERSION = LEVELLED_VERSION
# Row and column numbers are 32 bits wide in spill files and tiles.
MAX_ROWS = 2**32 - 1
LAYOUTS = ("rows", "columns")


@dataclass(frozen=True)
class Manifest:
    """See docs/store-format.md. `tables` maps the name of each small array to its checksum.

    Only a general store has `columns`.
    """

    kind: str
    rows: int
    layout: str
    dtype: str
    entries: int
    tile_width: int
    spectral_bounds: SpectralBounds
    tables: dict[str, str]
    notes: list[str] = field(default_factory=list)
    version: int = SYMMETRIC_VERSION
    columns: int | None = None

    @property
    def is_general(self) -> bool:
        return self.columns is not None

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns or self.rows

    def with_tables(self, tables: dict[str, str]) -> "Manifest":
        """That of the same symmetric matrix with these tables, in the lowest version that can describe them."""
        version = LEVELLED_VERSION if "layer_checksums" in tables else SYMMETRIC_VERSION
        return replace(self, tables=tables, version=version)

    def without_levels(self) -> "Manifest":
        return self.with_tables({name: value for name, value in self.tables.items() if name != "layer_checksums"})

    def to_json(self) -> str:
        content = {name: value for name, value in asdict(self).items() if value is not None}
        # The file keeps the name that the first release gave them.
        content["facts"] = content.pop("spectral_bounds")
        for bound in ("lowest", "highest"):
            if not math.isfinite(content["facts"][bound]):
                content["facts"][bound] = None
        body = json.dumps(content, sort_keys=True)
        return f'{{"checksum": "{text_checksum(body)}", "content": {body}}}'

    @classmethod
    def from_json(cls, text: str, name: str) -> "Manifest":
        try:
            document = json.loads(text)
            content: dict[str, Any] = document["content"]
            intact = document["checksum"] == text_checksum(json.dumps(content, sort_keys=True))
            version = content["version"]
        except (ValueError, KeyError, TypeError) as error:
            raise Damage("the manifest cannot be parsed") from error
        if not intact:
            raise Damage("the manifest does not match its checksum")
        if version > FORMAT_VERSION:
            raise StoreError(
                f"{name} has store format {version}, and this oocpi reads formats up to {FORMAT_VERSION}; upgrade oocpi"
            )
        stored = content["facts"]
        lowest = -math.inf if stored["lowest"] is None else stored["lowest"]
        highest = math.inf if stored["highest"] is None else stored["highest"]
        content["spectral_bounds"] = SpectralBounds(stored["nonnegative"], stored["largest_entry"], lowest, highest)
        content.setdefault("columns", None)
        return cls(**{item.name: content[item.name] for item in fields(cls)})
