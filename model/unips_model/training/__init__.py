"""Training on pairs simulated from the user's imagery."""
