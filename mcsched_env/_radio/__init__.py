"""From 3GPP channel models, by way of Sionna, to traces of link rates."""
