"""Plants whose rates, inputs or events repeat in time."""
