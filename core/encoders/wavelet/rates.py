"""A quick estimate of the bits that a number will take, from the sizes of its neighbours."""

import numpy as np

from ...arrays import Floats
from ...kpk.transform import Pyramid

# What the neighbours in time, the coarser one above and the channels beside count for, in the
# size that a number is expected to have. None is ever expected to be under MIN_SIZE.
BESIDE, ABOVE, ACROSS, MIN_SIZE = 0.3, 0.06, 0.06, 0.004
# Bits to leave zero, and for each halving of the odds that a number is not zero.
LEAVING, LEAVING_SLOPE, GROWING = 1.3, 1.2, 0.9


class RateEstimate:
    def __init__(self, pyramid: Pyramid) -> None:
        columns, self._coarse = np.arange(pyramid.length), pyramid.bands[:2][-1].stop
        self._left, self._right, self._above = columns.copy(), columns.copy(), columns.copy()
        for above, band in zip(pyramid.bands[1:], pyramid.bands[2:], strict=False):
            own, width = columns[band], band.stop - band.start
            self._above[band] = (
                above.start + (own - band.start) * (above.stop - above.start) // width
            )
            self._left[band] = np.append(own[1:2] if width > 1 else own, own[:-1])
            self._right[band] = np.append(own[1:], own[-2:-1] if width > 1 else own)

    def costs(self, numbers: Floats) -> Floats:
        """(2, channels, coefficients): the bits that it takes to leave zero, and to grow by one."""
        sizes = np.abs(numbers, dtype=np.float32)
        expected = sizes.take(self._left, axis=1) + sizes.take(self._right, axis=1)
        expected *= BESIDE
        expected += ABOVE * sizes.take(self._above, axis=1) + MIN_SIZE
        expected[1:] += ACROSS * sizes[:-1]
        expected[:-1] += ACROSS * sizes[1:]
        expected[:, : self._coarse] += 1
        surprise = np.log2(1 + 1 / expected)
        return np.stack([LEAVING + LEAVING_SLOPE * surprise, GROWING * np.minimum(surprise, 2)])
