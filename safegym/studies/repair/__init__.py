"""`repair`: a learned filter that makes a policy safer, and certificates from before and after."""
