"""What the theory speaks of: Steklov eigenpairs, the study of patches, σ and Riesz bounds."""
