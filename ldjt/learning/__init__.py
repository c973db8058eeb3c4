"""What is built on the plans: fitting a model's numbers, and finding or drawing worlds."""
