"""What every plan stands on. It holds no experiment."""
