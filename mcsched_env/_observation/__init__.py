"""What a scheduler is shown of a state, in each form."""
