from filters.ensemble.localisation import Taper as Taper  # forward
from filters.ensemble.localisation import gaspari_cohn as gaspari_cohn  # forward
