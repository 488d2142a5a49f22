"""The paper's computational study, with the default `solve` as one more competitor."""
