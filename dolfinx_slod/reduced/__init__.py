"""Problems in coarse coordinates. Every rank holds the whole of a reduced problem."""
