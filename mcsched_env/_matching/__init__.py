"""From an order of packets to an allocation."""
