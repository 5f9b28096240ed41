"""A network whose periods are joined by energy limits: its programs, and the search for what its DSO would buy."""
