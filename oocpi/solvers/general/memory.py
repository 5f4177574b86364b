"""The memory of the general solver. Under a tight budget, the basis shrinks."""

from dataclasses import dataclass

from ...core.arrays import bytes_of
from ...linalg.algebra import RUN
from ...planning.protocols import Allowance, Buffers, Configuration, MemoryModel

# LAPACK solves a matrix of this many rows in a tenth of a second, whatever its spectrum.
_SMALL_ROWS = 256
# Real matrices of the projected size that are held at once, a complex one counting as two.
_SMALL_MATRICES = 20
# Up to this many numbers in the basis, a larger one costs less time than the passes that it saves.
_CHEAP_BASIS = 2**22


@dataclass(frozen=True)
class GeneralConfiguration(Configuration):
    basis: int = 0

    @property
    def reported_basis(self) -> int:
        return self.basis


@dataclass(frozen=True)
class GeneralMemory(MemoryModel):
    """The operator holds `thread_vectors` for each thread after the first, and the job `others` in all."""

    rows: int
    count: int
    others: int
    thread_vectors: int

    @property
    def is_dense(self) -> bool:
        return self.rows <= max(_SMALL_ROWS, 4 * self.count + 8)

    @property
    def method(self) -> str:
        return "lapack" if self.is_dense else "krylov-schur"

    @property
    def width(self) -> int:
        return self.rows if self.is_dense else self.count + 1

    def least(self) -> GeneralConfiguration:
        """The vectors, with a conjugate and with their products; and room for a search beside those that are locked."""
        return GeneralConfiguration(basis=max(2 * self.count + 2, self.count + 9))

    def buffers(self, configuration: GeneralConfiguration) -> Buffers:
        others = self.others + self.thread_vectors * (configuration.threads - 1)
        projected = self.rows if self.is_dense else configuration.basis
        return {
            "basis": bytes_of(self.rows * configuration.basis),
            "others": bytes_of(self.rows * others + RUN * (configuration.threads + 4)),
            "small matrices": bytes_of(_SMALL_MATRICES * projected**2),
        }

    def choose(self, allowance: Allowance) -> GeneralConfiguration:
        if self.is_dense:
            return self.least()
        configuration = allowance.grow(self.least(), "threads", allowance.useful_threads)
        usual = 2 * self.count + 12
        most = min(max(usual, min(_CHEAP_BASIS // self.rows, usual + 40)), self.rows - 2)
        return allowance.grow(configuration, "basis", most)
