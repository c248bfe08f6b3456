"""Past bars, from a vendor's HTTP interface."""
