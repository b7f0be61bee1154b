"""Whether a few cases grow: reproduction numbers and growth rates."""
