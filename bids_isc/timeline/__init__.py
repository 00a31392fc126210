"""From stored runs to conditions: who takes part, and which volume stands at each time point."""
