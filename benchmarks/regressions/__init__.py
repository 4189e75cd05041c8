"""The runs on which the checkout is compared with another commit."""
