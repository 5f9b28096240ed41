"""What a DSO buys, commits to and sheds with no TSO to react to, found on AC power flow."""
