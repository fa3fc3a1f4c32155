"""What is found on a finished atlas: its switches, its cusps, and what it missed."""
