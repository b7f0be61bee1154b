"""The search for evidence. Nothing here is trusted: whatever it proposes, `check` decides."""
