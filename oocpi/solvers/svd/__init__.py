"""From the eigenvectors of a Gram matrix to singular triplets that are accurate and have their true residuals."""

__all__: list[str] = []
