"""What runs beside the live job: carrying out erasures and other orders, and expiry."""
