"""`geometric_median` for NumPy input, which a fixture can send through torch tensors."""

from dataclasses import replace

import numpy as np
import torch

import fl_geomedian

AS_TENSORS = False


def geometric_median(points, *arguments, **options):
    if not AS_TENSORS:
        return fl_geomedian.geometric_median(points, *arguments, **options)
    result = fl_geomedian.geometric_median(torch.tensor(np.asarray(points)), *arguments, **options)
    return replace(result, median=result.median.numpy())
