"""Operations that are not smooth: where they stand, and smooth models that can replace them."""
