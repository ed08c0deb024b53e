"""Problems that are made from another, so that every method and variance serves them unchanged."""
