"""The forward-backward sweep on Pontryagin's conditions."""
