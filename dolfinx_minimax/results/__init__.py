"""What a run, a certificate or a fit leaves in its folder."""
