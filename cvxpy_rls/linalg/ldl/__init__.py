"""One sparse LDL' of quasi-definite matrices: by columns where fill is light, and by supernodes where it is heavy."""

from cvxpy_rls.linalg.ldl.factor import SparseLDL
from cvxpy_rls.linalg.ldl.panels import ZeroPivot

__all__ = ["SparseLDL", "ZeroPivot"]
