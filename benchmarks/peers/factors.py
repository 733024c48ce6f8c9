"""Sparse factorisations. Each takes a symmetric positive CSC matrix, and gives its solve."""

import numpy as np
from scipy.sparse import csr_matrix, tril, triu
from scipy.sparse.linalg import splu


def superlu(matrix):
    """With the options that suit such a matrix. LaPy takes the defaults, which are slower."""
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def cholmod(matrix):
    """The supernodal one in cvxopt's wheel, under the GPL."""
    import cvxopt.cholmod

    lower = tril(matrix).tocoo()
    own = cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    cvxopt.cholmod.numeric(own, factor := cvxopt.cholmod.symbolic(own))

    def solve(loads):
        cvxopt.cholmod.solve(factor, result := cvxopt.matrix(loads))
        return np.asarray(result)

    return solve


def pardiso(matrix):
    """MKL's, through pypardiso: for x86 only, under Intel's own licence."""
    import pypardiso

    upper, solver = csr_matrix(triu(matrix)), pypardiso.PyPardisoSolver(mtype=2)
    solver.factorize(upper)
    solver.set_phase(33)
    # Its public solve hashes the matrix at every call.
    return lambda loads: solver._call_pardiso(upper, np.asfortranarray(loads))
