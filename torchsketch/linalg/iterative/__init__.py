"""The routes that iterate, with a sketch of the matrix as their preconditioner."""

from torchsketch.linalg.iterative._operator_lstsq import (
    lstsq_by_sketching_operator,
    lstsq_of_operator,
)
from torchsketch.linalg.iterative._preconditioner import least_rows
from torchsketch.linalg.iterative._signs import (
    GAUSSIAN,
    SIGN_CODES,
    WORDS,
    Signs,
    dense_times_signs,
    generate_stream,
    known_sketches,
    sign_rows,
    sparse_times_signs,
    stream_dtype,
)
from torchsketch.linalg.iterative._sketched import lstsq_by_sketch, solves_by_sketch
from torchsketch.linalg.iterative._sparse import entries_to_iterate_on, lstsq_by_iteration
from torchsketch.linalg.iterative._tall import Tall
