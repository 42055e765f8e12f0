"""What users pass, made into arrays and matrices, or refused."""

from gpucur.inputs.conversion import as_matrix
from gpucur.inputs.operands import as_multiplicand, as_operand, as_parameter, require_same_library
