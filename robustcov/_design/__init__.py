"""What a fit projects on, and the leverage of its rows and clusters."""
