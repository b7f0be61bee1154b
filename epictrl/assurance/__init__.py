"""Statistical guarantees, by simulation, for loops that no proof reaches. Reading a saved one imports no simulator."""
