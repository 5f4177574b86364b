from collections import deque

import numpy as np

from oocpi.operators.ring import Ring
from oocpi.storage.files import PAGE


def test_buffers_in_use_never_overlap_and_an_empty_ring_always_serves():
    rng, ring, held, most = np.random.default_rng(0), Ring(20 * PAGE), deque(), 0
    for number in range(3000):
        size = PAGE * int(rng.integers(1, 11))
        while (buffer := ring.take(size)) is None:
            mark, oldest = held.popleft()
            assert (oldest == mark).all()
            ring.give_back()
        assert len(buffer) >= size
        assert buffer.ctypes.data % PAGE == 0
        buffer[:] = number % 251
        held.append((number % 251, buffer))
        most = max(most, len(held))
    assert most > 4
