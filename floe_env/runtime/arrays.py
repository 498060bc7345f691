"""Names for the kinds of array that all layers pass round."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
# Points and vectors of the plane, as x + iy.
Complex = NDArray[np.complex128]
