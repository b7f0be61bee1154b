"""A plan that corrects itself: gains from `riccati`, improved on simulated `paths`, and judged by `verdict`."""
