"""Problems and their families."""
