from filters.ensemble.schemes import enkf as enkf  # forward
from filters.ensemble.schemes import etkf as etkf  # forward
