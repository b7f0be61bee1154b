"""The search for evidence about a set point. Begin with `prover.SetPointProver`."""
