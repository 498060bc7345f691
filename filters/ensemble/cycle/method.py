from filters.ensemble.schemes import SCHEMES as SCHEMES  # forward
from filters.ensemble.schemes import checked_filter as checked_filter  # forward
from filters.problems.options import number_or_word as number_or_word  # forward
