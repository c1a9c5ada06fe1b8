"""Making a model of the sample, and keeping it true."""
