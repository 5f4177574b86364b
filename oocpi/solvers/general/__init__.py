"""A few eigenpairs of any real square matrix: by Krylov–Schur, or by LAPACK if the matrix is small."""
