"""Sets of matrices whose eigenvalues or singular values lie in a set of vectors."""

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.spectra import Eigen, Singular


class Eigenvalues(ConvexSet):
    """Symmetric matrices whose eigenvalues lie in `inner`, which must be invariant under permutations."""

    inner: ConvexSet

    def project(self, z: Array) -> Array:
        eigen = Eigen.of(z)
        return eigen.compose(self.inner.project(eigen.values))

    def jacobian(self, z: Array) -> Blocks:
        eigen = Eigen.of(z)
        return eigen.derivative(self.inner.project(eigen.values), self.inner.jacobian(eigen.values))

    def support(self, u: Array) -> tuple[Array, Array]:
        eigen = Eigen.of(u)
        value, y = self.inner.support(eigen.values)
        return value, eigen.compose(y)


class SingularValues(ConvexSet):
    """Matrices whose singular values lie in `inner`, which must be invariant under permutations and changes of sign."""

    inner: ConvexSet
    rows: int

    def project(self, z: Array) -> Array:
        singular = Singular.of(z, self.rows)
        return singular.compose(self.inner.project(singular.values))

    def jacobian(self, z: Array) -> Blocks:
        singular = Singular.of(z, self.rows)
        return singular.derivative(self.inner.project(singular.values), self.inner.jacobian(singular.values))

    def support(self, u: Array) -> tuple[Array, Array]:
        singular = Singular.of(u, self.rows)
        value, y = self.inner.support(singular.values)
        return value, singular.compose(y)
