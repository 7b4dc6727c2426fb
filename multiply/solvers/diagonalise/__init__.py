"""The density matrix by LAPACK, at Γ or on a k-grid that is refined until the accuracy is met."""
